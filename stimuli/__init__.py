"""Visual stimuli as pure functions of (parameters, seed, index). Nothing here opens a window."""
