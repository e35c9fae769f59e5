"""From one container to its values, mask and scale."""
