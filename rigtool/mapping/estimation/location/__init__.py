"""Detecting that a unit has a receptive field, and where, long before the field can be mapped."""
