"""Random effects on any number of groupings, integrated out by Laplace's approximation."""
