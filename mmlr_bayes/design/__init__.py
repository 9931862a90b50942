"""A model's rows and parameters, as one validated, immutable set of arrays."""
