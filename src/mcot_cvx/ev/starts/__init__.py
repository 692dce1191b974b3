"""Choosing start times: each vehicle charges at a fixed power without a break."""
