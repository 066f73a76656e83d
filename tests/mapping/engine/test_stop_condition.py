import numpy as np
import pytest

from rigtool.core.errors import RigtoolError
from rigtool.mapping.engine.stop_condition import reason_to_stop
from rigtool.mapping.estimation.stopping import MappingProgress
from rigtool.settings.analysis import StopSettings
from rigtool.settings.base import validate


def stops(letters, time_s=100.0, **settings):
    """Return whether these settings stop a recording that has one unit for each letter.

    A unit is c: converged, r: responsive, u: undecided, n: no field, x: complex, l: lost, or
    s: silent.
    """
    kinds = np.array(list(letters))
    predicts = np.array([np.isin(kinds, list("crl")), kinds == "x"])
    accuracy = predicts * np.where(np.isin(kinds, list("cx")), 0.95, 0.6)
    progress = MappingProgress(
        time_s=time_s,
        age_s=np.full(len(kinds), time_s),
        spikes=100.0 * (kinds != "s"),
        lost=kinds == "l",
        change=np.zeros(len(kinds)),
        r=0.3 * predicts,
        evidence=9.0 * predicts,
        accuracy=accuracy,
    )
    verdicts = [{"c": "converged", "n": "no_rf"}.get(kind, "undecided") for kind in kinds]
    units = [str(number + 1) for number in range(len(kinds))]
    return bool(reason_to_stop(validate(StopSettings, settings, "test"), units, verdicts, progress))


def test_all_waits_for_every_unit_that_fires():
    assert stops("c") and stops("n") and stops("x") and stops("cnxls")
    assert not any(map(stops, ["cr", "cu", "l", "s"]))


def test_any_and_chosen_units():
    assert stops("urc", units="any") and not stops("urn", units="any")
    assert stops("cun", units=[1, "3"]) and not stops("cun", units=["1", "2"])
    assert not stops("cc", units=["1", "still to come"])


def test_a_fraction_counts_only_responsive_units_and_waits_a_minute():
    assert stops("cccxruunl", fraction=0.8) and not stops("cccrruunl", fraction=0.8)
    assert not stops("uun", fraction=0.1) and not stops("cuu", 10, fraction=0.8)
    assert stops("cuu", 10, fraction=0.8, earliest_s=5) and not stops("c", earliest_s=200)


@pytest.mark.parametrize(
    "settings", [{"units": "3"}, {"units": []}, {"units": "any", "fraction": 1}]
)
def test_unclear_settings_are_refused(settings):
    with pytest.raises(RigtoolError, match="units"):
        validate(StopSettings, settings, "test")
