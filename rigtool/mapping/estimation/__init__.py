"""Stimulus features, estimators and the stop rule, with no sockets, files or clocks."""
