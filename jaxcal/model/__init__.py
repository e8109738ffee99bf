"""The statistical model: priors, likelihood and predictive distribution."""
