"""Recordings as people save them: one reader for each format, behind one interface."""
