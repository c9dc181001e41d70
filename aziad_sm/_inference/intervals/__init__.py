"""Confidence intervals for parameters: Wald, profile likelihood and bootstrap."""
