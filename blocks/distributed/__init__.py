"""Receivers in which each radio processes its own antennas, and sends only summaries."""
