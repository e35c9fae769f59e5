"""Keys that deal the rows of a long table into groups."""
