"""Run a schedule. Internal."""
