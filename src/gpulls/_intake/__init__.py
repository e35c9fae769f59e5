"""From data as users hold them to batches: containers, times, labels and the shape rules."""
