"""Arrays over steps × states, shared by rows that are alike."""
