"""Turning flips, photodiode edges and spike times into frames with spike counts.

Nothing here opens a socket or a file, or reads a clock, so a replay gives what the live run gave.

    frames         cuts the display's flips into frames of equal length
    clock          estimates the offset from this computer's clock to the acquisition clock
    code           makes the photodiode patch's code, and searches a list of edges for it
    code_tracker   follows that code, with a phase-locked loop and a hidden Markov model
    pulses         maps the photodiode's clock onto the spikes', where they differ
    photodiode     uses those to give each refresh its onset on the acquisition clock
    aligner        counts each unit's spikes in each frame
    trials         splits the counted frames by trial
    matching       ties a session's clock to another file's, after the recording
"""
