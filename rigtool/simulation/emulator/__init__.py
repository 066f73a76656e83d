"""Emulators of a monitor, a photodiode and Open Ephys, for rehearsing without the hardware."""
