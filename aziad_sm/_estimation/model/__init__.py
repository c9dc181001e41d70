"""What is fitted: the family, its named predictors, the outcome and the log-likelihood."""
