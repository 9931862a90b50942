"""A model's priors, and their unconstrained coordinates."""
