"""Checks of a fit. A check is one file here, and one line in `registry.CHECKS`."""
