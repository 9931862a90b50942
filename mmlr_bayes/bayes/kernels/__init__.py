"""Compiled kernels of the samplers. They take plain, validated arrays."""
