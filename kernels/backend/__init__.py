"""From a loop to machine code: the calling convention, generated source, and numba."""
