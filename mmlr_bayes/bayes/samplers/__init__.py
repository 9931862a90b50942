"""The ways to draw from a posterior."""
