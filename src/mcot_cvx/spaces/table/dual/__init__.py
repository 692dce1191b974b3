"""The Gibbs kernel on a table."""
