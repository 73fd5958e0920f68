"""Threads, caches, optional dependencies, and facts of the machine."""
