"""The `adaptive` estimator: recursive least squares (RLS) under a prior that each unit learns.

The model is y = X w + noise, for one unit. docs/methods.md gives the whole method.

    y   (frames,), the counts less their running mean
    X   (frames, lags * points), the centred stimulus; row t holds frames t, t - 1, ...
    w   (lags, points), the filter, flattened where it multiplies X

Words used throughout:

    window   the part of the grid in which a unit is fitted; all of it, on a small grid
    point    one sample of one feature in a window, so points = features * rows * cols
    history  a block of frames, with the lags - 1 frames before it in front
    gram     X.T @ X, or a projection of it
    cross    X.T @ y, or a projection of it
    course   a time course, (lags,)
    map      a pattern in space, (points,)
    mode     a basis function of the prior, scaled so that its coefficient has prior variance 1
    gain     a mode's prior variance over the variance with which the data measure it
    lobe     the prior of a smooth field under one Gaussian envelope
    detail   the part of a filter that the lobes cannot represent
    seed     the place at which a fit starts
    refit    learning the prior again, solving for the posterior and restarting the RLS

The modules, from the top down:

    estimator     feeds every unit, and schedules the refits
    unit          one unit's refit, filter and accuracy
    accuracy      the allowances in that accuracy, and their weights
    population    what the other units' fields suggest for it
    seeding       where its fit starts
    search, scan  where on the grid its field is
    window        boxes of checks, and their resampling
    prior         learning the prior, by turns in space and in time
    evidence      the marginal likelihood of lobes, and its maximisation
    hyperprior    the prior on a lobe's size and smoothness
    hermite       a lobe's basis functions
    posterior     the filter, given the prior
    reduced_rls   keeping that filter up to date between refits
    nonlinearity  taking the output nonlinearity off the counts
    repeats       the extra noise of a stimulus that repeats
    statistics    X.T @ y and X.T @ X, as frames arrive
    covariance    how X.T @ X is stored, and whitening
"""
