"""Fitting models after the recording: data sets, models and their scores.

`fitter.fit_session` is the way in. It divides the stimulus into three sets (`split`), hands each
unit to a worker (`workers`), which fits, scores and describes it (`unit`), and gathers the results
in a `fit.Fit`. The `models` package defines the notation that the equations use.
"""
