"""Reading the stimuli, spikes and times that other programs have saved.

Start from `movies` for a stimulus, `spikes` for spike times or counts, and `lines` for frame times
or a photodiode's edges. Each looks at a `Location`, and calls the module for its format.
"""
