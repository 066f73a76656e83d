"""Work on a whole session after its recording: reading it, and fitting its units."""
