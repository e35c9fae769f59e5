"""Rows that arrive a block at a time."""
