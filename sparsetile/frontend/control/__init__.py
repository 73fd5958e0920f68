"""The flow graph of a region: branches, outer loops, and the way back to plain Python."""
