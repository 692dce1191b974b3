"""Lowering a problem whose choice is a Chain: arrays over steps × states, shared by rows that are alike."""
