"""What happens during a call: queue the loops, find or make a plan, run it. Internal."""
