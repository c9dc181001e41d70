"""Reparametrisations in which Newton's method converges quickly, also toward a limit."""
