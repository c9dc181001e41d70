"""Permutation score tests of one term, for a single fit or a table of features."""
