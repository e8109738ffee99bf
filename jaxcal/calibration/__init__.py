"""From a problem to a fit: designs, estimators, sampling and checks."""
