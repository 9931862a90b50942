"""Generalised least squares, maximum likelihood, and the test between them."""
