"""Charging electric vehicles, from the files that operators export."""

from mcot_cvx.ev.reading import Layout, Note, Sessions, read_sessions

__all__ = ["Layout", "Note", "Sessions", "read_sessions"]
