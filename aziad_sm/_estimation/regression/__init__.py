"""Fits with covariates, by Newton's method from several starts."""
