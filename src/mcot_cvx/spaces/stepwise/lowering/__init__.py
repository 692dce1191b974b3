"""Rows that are alike, their chunks, and the numbering of features."""
