"""Scheduling one slot at a time, from the arrivals so far and a forecast of the rest."""
