"""Stimuli in their places on the screen, with no window."""
