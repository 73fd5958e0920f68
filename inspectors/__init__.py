"""Make a schedule: graphs, partitioners, tile growth, the task graph, its checker. Internal."""
