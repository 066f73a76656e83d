"""Snapshots: the engine's state at one moment, as plain data for the views."""
