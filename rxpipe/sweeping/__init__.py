"""Sweeps: several flowgraphs on the same draws, over the values of one key."""
