"""From calls to steps, and from seed partitions to tiles and their task graph."""
