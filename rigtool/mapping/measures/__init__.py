"""What a filter says about a cell. No sockets, files or clocks."""
