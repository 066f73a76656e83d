"""Fitting models after the recording: data sets, models and their scores."""
