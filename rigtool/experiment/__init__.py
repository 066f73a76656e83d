"""Deciding what to show next. Nothing here reads a clock, a socket or a file."""
