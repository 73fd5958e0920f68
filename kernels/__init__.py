"""What a loop chain is, and how it becomes machine code. Internal."""
