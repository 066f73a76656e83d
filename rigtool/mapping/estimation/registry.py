"""The estimators by name. Importing this module does not load numba."""

from rigtool.mapping.estimation.base import Estimator, FilterLayout


def make_estimator(
    name: str, layout: FilterLayout, ridge: float | None, drift_s: float, forgetting_s: float
) -> Estimator:
    if name == "adaptive":
        from rigtool.mapping.estimation.adaptive.estimator import AdaptiveEstimator

        return AdaptiveEstimator(layout, drift_s, forgetting_s)
    if name == "ringach":
        from rigtool.mapping.estimation.ringach import RingachEstimator

        return RingachEstimator(layout)
    from rigtool.mapping.estimation.rls import RlsEstimator

    return RlsEstimator(layout, ridge, drift_s, forgetting_s)
