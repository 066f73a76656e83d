"""The offline models, with one module for each family.

The docstrings share this notation. A *sample* is one frame with its history, and a *point* is one
value of a frame as a model sees it: one feature at one check (see `InputSpace`).

    X   (samples, lags * points)   the stimulus; `Design` multiplies by it without building it
    y   (samples,)                 each sample's mean spike count (`Samples.rate`)
    n   (samples,)                 how often each sample was presented (`Samples.weight`)
    w   (lags, points)             a filter, flattened wherever it meets X

Means and covariances over samples are weighted by n. The Poisson log likelihood of predicted
rates r is sum(n * (y * log(r) - r)), and their squared error is sum(n * (y - r)^2) / sum(n).
"""
