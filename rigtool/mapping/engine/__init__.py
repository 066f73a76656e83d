"""The engine, which turns a session's events into maps, verdicts and steering advice.

It reads no clock, so the same events always give the same result.
"""
