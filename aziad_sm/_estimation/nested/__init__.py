"""Nested random effects by adaptive quadrature, and the error of a coarser rule."""
