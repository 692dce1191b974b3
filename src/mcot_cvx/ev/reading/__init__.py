"""Reading charging sessions: file -> grid of cells -> roles of columns -> stays, energies and powers."""

from mcot_cvx.ev.reading.options import Layout
from mcot_cvx.ev.reading.read import read_sessions
from mcot_cvx.ev.reading.result import Note, Sessions

__all__ = ["Layout", "Note", "Sessions", "read_sessions"]
