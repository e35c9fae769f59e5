"""The methods of `lstsq`, each in a `by_*.py`, and what they share."""
