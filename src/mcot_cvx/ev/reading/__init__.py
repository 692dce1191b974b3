"""Reading charging sessions and time series: file -> grid of cells -> roles of columns -> times and quantities."""

from mcot_cvx.ev.reading.options import Layout
from mcot_cvx.ev.reading.read import read_sessions
from mcot_cvx.ev.reading.result import Note, Sessions
from mcot_cvx.ev.reading.series.read import read_series
from mcot_cvx.ev.reading.series.steps import TimeSeries

__all__ = ["Layout", "Note", "Sessions", "TimeSeries", "read_series", "read_sessions"]
