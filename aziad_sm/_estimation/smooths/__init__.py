"""Penalised smooths, on top of any search."""
