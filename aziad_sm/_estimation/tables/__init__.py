"""Fits without covariates, which need only the frequency of each value."""
