"""A stand-in for a monitor, a photodiode and Open Ephys, to rehearse with."""
