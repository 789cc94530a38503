"""Numba functions on explicit vectors: arrays in, arrays out. No sockets, state or blocks.

Compiled code checks no bounds, so each module's public function checks shapes before it calls in.
"""
