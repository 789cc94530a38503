"""Blocks that learn statistics and estimate channels."""
