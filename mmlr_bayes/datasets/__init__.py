"""Bundled data: the paper's example and design, and New York's flight delays."""

from mmlr_bayes.datasets.paper import load_paper, paper_environment, paper_truth, simulate_paper

__all__ = ["load_paper", "paper_environment", "paper_truth", "simulate_paper"]
