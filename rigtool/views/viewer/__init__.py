"""The viewer: the Qt window in which the experimenter watches and steers a run."""
