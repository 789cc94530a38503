"""Blocks that write, send, score or discard."""
