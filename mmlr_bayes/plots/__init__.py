"""Plots. They take arrays and tables, and return a figure."""
