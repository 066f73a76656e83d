"""Making an estimator from its name.

Each estimator is imported only when it is asked for, so importing this module does not load numba.
"""

from typing import TYPE_CHECKING

from rigtool.mapping.estimation.base import Estimator, FilterLayout

if TYPE_CHECKING:
    from rigtool.mapping.estimation.location.locator import Locator


def make_estimator(
    name: str,
    layout: FilterLayout,
    ridge: float | None,
    drift_s: float,
    forgetting_s: float,
    locator: "Locator | None" = None,
) -> Estimator:
    """Return a new "adaptive", "ringach" or "rls" estimator, with no units yet.

    The settings are described in `RlsEstimator`. "adaptive" ignores `ridge`, and "ringach" ignores
    all three. Only "adaptive" uses the `locator`.
    """
    if name == "adaptive":
        from rigtool.mapping.estimation.adaptive.estimator import AdaptiveEstimator

        return AdaptiveEstimator(layout, drift_s, forgetting_s, locator=locator)
    if name == "ringach":
        from rigtool.mapping.estimation.ringach import RingachEstimator

        return RingachEstimator(layout)
    from rigtool.mapping.estimation.rls import RlsEstimator

    return RlsEstimator(layout, ridge, drift_s, forgetting_s)
