"""Blocks that turn slots into frames and despread pilots."""
