"""Policies by row, drawn trajectories and tables of occupancy."""
