"""Fits, and what is done with them: prediction, comparison, checks, plots, storage."""
