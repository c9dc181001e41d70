"""Random effects on one grouping, integrated out by adaptive Gauss-Hermite quadrature."""
