"""Making an estimator from its name.

Each estimator is imported only when it is asked for, so importing this module does not load numba.
"""

from rigtool.mapping.estimation.base import Estimator, FilterLayout


def make_estimator(
    name: str, layout: FilterLayout, ridge: float | None, drift_s: float, forgetting_s: float
) -> Estimator:
    """Return a new "adaptive", "ringach" or "rls" estimator, with no units yet.

    The settings are described in `RlsEstimator`. "adaptive" ignores `ridge`, and "ringach" ignores
    all three.
    """
    if name == "adaptive":
        from rigtool.mapping.estimation.adaptive.estimator import AdaptiveEstimator

        return AdaptiveEstimator(layout, drift_s, forgetting_s)
    if name == "ringach":
        from rigtool.mapping.estimation.ringach import RingachEstimator

        return RingachEstimator(layout)
    from rigtool.mapping.estimation.rls import RlsEstimator

    return RlsEstimator(layout, ridge, drift_s, forgetting_s)
