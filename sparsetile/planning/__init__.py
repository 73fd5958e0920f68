"""What a plan learns from calls on copies of its arguments."""
