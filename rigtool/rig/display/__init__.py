"""The stimulus window."""
