"""From photometer readings to the table that makes a monitor linear."""
