"""From arguments to a batch: shapes, dtypes, devices, options, status, chunks."""
