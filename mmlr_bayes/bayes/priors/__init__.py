"""Priors: one distribution, a model's set of them, and their unconstrained coordinates."""
