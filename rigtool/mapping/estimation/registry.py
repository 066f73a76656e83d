"""The estimators by name. Importing this module does not load numba."""

from rigtool.mapping.estimation.base import Estimator, Layout


def make_estimator(
    name: str, layout: Layout, ridge: float | None, drift_s: float, forgetting_s: float
) -> Estimator:
    if name == "adaptive":
        from rigtool.mapping.estimation.adaptive.estimator import Adaptive

        return Adaptive(layout, drift_s, forgetting_s)
    if name == "ringach":
        from rigtool.mapping.estimation.ringach import Ringach

        return Ringach(layout)
    from rigtool.mapping.estimation.rls import Rls

    return Rls(layout, ridge, drift_s, forgetting_s)
