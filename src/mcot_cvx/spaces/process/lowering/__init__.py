"""The states and actions that each group of rows can meet, as a layered graph."""
