"""Blocks that turn samples and channels into symbol estimates."""
