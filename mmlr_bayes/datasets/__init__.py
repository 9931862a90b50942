"""Bundled data: the paper's example and design, and New York's flight delays."""

from mmlr_bayes.datasets.flights import load_flights
from mmlr_bayes.datasets.paper import (
    load_paper,
    paper_design,
    paper_environment,
    paper_truth,
    simulate_paper,
)

__all__ = [
    "load_flights",
    "load_paper",
    "paper_design",
    "paper_environment",
    "paper_truth",
    "simulate_paper",
]
