"""The Markov chain: its law, its sojourn moments, its paths and its estimation."""
