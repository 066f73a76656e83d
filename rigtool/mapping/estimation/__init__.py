"""Feature maps, estimators and the stop rule. No sockets, files or clocks."""
