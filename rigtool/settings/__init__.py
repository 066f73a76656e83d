"""Protocols and rig files: their keys, their validation and their reading."""
