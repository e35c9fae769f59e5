"""The factorizations, and substitution."""
