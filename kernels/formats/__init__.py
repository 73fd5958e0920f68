"""The user's matrices, and the formats in which they are packed for the kernels."""
