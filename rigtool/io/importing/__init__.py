"""Making a session from a lab's own data, and adding re-sorted spikes to one."""
