"""The Markov chain: its sojourn moments and its paths."""
