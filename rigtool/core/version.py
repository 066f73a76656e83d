"""The version of rigtool."""

__version__ = "0.1.0"
