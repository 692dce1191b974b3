"""What each column is for, judged by its name and its content."""
