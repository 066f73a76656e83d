"""From flips and spike times to frames with counts. No sockets, files or clocks."""
