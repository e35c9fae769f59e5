"""The one way down from a public function to the work on a chunk, and back up to its result."""
