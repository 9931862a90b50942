"""Compiled kernels of the likelihood. They take plain, validated arrays."""
