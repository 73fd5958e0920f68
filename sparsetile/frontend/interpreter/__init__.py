"""Evaluate the expressions and simple statements of a region, and queue their array work."""
