"""The fits. Each folder has their public functions, declarations, mathematics and gradients."""
