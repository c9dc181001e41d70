"""The statsmodels face: input, formulas, the model classes and their results."""
