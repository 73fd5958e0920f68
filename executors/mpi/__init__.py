"""Run a chain on the ranks of a communicator. Only `sparsetile.mpi` imports this."""
