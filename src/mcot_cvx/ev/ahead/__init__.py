"""Scheduling a day whose vehicles are all known: the prices from a plan, and the starts from an assignment."""
