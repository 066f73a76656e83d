"""The display: its process, its window, and the timing of its flips."""
