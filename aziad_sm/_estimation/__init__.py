"""Maximum likelihood on arrays. Nothing here knows of statsmodels or pandas."""
