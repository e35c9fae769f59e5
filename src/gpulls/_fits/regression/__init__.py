"""`regress`, with its statistics and its result."""
