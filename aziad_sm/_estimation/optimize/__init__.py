"""Searches that the user steers: from a given start, under constraints or with a penalty."""
