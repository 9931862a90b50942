"""The expected total and time in each state, for given rows over a horizon."""
