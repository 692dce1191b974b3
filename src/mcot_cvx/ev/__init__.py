"""Charging electric vehicles, from the files that operators export."""

from mcot_cvx.ev.control import Decision, Setpoint, Vehicle
from mcot_cvx.ev.days import Day, real_day, stacked_day
from mcot_cvx.ev.folder import write_schedule
from mcot_cvx.ev.forecast import Forecast
from mcot_cvx.ev.picture import draw_schedule
from mcot_cvx.ev.planning import day_problem, plan, replay
from mcot_cvx.ev.reading.options import Layout
from mcot_cvx.ev.reading.result import Note, Sessions, TimeSeries
from mcot_cvx.ev.reading.series import read_series
from mcot_cvx.ev.reading.sessions import read_sessions
from mcot_cvx.ev.schedule import LimitsError, Schedule, Summary
from mcot_cvx.ev.scheduler import Scheduler
from mcot_cvx.ev.starts.scheduler import POLICIES

__all__ = [
    "POLICIES",
    "Day",
    "Decision",
    "Forecast",
    "Layout",
    "LimitsError",
    "Note",
    "Schedule",
    "Scheduler",
    "Sessions",
    "Setpoint",
    "Summary",
    "TimeSeries",
    "Vehicle",
    "day_problem",
    "draw_schedule",
    "plan",
    "read_series",
    "read_sessions",
    "real_day",
    "replay",
    "stacked_day",
    "write_schedule",
]
