"""Read a decorated function, and lower its loops to a loop chain. Internal."""
