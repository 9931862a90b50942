"""Held-out rows: choosing them, predicting them and scoring the predictions."""
