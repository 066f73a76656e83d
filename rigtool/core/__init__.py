"""What every package shares: errors, events, limits, arrays and reading messy text."""
