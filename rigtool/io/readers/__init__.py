"""Reading the stimuli, spikes and times that other programs have saved."""
