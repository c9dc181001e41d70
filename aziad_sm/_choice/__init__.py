"""Choosing among models, for one outcome or for every column of a table."""
