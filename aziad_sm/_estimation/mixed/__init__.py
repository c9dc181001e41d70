"""Random effects: what all methods share, and Gauss-Hermite quadrature for one grouping."""
