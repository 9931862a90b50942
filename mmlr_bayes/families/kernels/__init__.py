"""Compiled parts of the families' densities."""
