"""Bootstrap tests and intervals, on arrays."""
