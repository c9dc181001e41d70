"""The baselines, how a mass at zero joins one, and the frozen distribution."""
