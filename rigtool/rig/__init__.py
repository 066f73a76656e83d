"""The hardware of a rig: the display, acquisition systems, and the sockets between processes."""
