"""Measures of filters, tuning curves and predictions, with no sockets, files or clocks."""
