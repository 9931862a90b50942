"""Formulas: their grammar, their arithmetic, and what may be stored."""
