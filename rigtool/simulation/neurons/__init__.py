"""Model neurons, and a model amplifier that reports their spikes.

There are two sorts. Those of `grid_population` have filters on one stimulus' grid of checks, and
adapt their gain to it. Those of `screen_population` have a place on the screen, in degrees, and a
fixed gain. `population` picks the sort that a protocol needs.
"""
