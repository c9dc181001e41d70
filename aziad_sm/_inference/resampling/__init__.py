"""Simulated and resampled data, their refits, and the Monte Carlo tests built on them."""
