"""Choices that are policies: agents pick actions, and nature answers."""
