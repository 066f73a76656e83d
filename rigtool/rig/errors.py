"""The error that every parser of an acquisition system's messages raises."""


class MalformedMessage(ValueError):
    """A message cannot be used. The error's text says what the sender should change."""
