"""Answers, mapped back to the user's names, labels and order."""
