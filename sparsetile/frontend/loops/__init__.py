"""Explicit loops over elements: from their syntax to calls of compiled kernels."""
