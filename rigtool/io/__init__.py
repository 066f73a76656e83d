"""Other programs' files: reading them, importing them as sessions, and exporting sessions."""
