"""A session on disk, and the one path from its events to frames with spike counts."""
