"""Copies of all that a call can reach, so that a plan can try the function and change nothing."""
