"""Priors, the PyMC graph and sampling. No other package imports PyMC."""
