"""Runs a flowgraph: sockets, workers, processes and their supervision."""
