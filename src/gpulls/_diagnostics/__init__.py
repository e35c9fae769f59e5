"""What `python -m gpulls` prints and checks."""
