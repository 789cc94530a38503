"""Blocks that bring IQ into a flowgraph."""
