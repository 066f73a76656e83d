"""Model neurons, and emulators of the hardware that records them."""
