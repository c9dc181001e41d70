"""Predictions, marginal effects and their delta-method errors."""
