"""Estimating the chain's rates."""
