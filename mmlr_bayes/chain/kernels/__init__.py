"""Compiled kernels of the chain. They take plain, validated arrays."""
