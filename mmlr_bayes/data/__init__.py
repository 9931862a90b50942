"""Tables and formulas, turned into one validated, immutable set of arrays."""
