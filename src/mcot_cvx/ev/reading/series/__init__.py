"""Time series of one quantity, read through the same formats, times and numbers as sessions."""
