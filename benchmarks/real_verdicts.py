"""How soon real cells are mapped, and how right "converged" is, by the model-free true cosine.

Only the even-numbered retina cells and cat pairs may be used to fit the accuracy's weights, so the
odd-numbered ones are also reported apart.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from benchmarks.baselines import sta
from benchmarks.recordings import RETINA_HZ, cat_pairs, retina
from benchmarks.row import Row
from benchmarks.true_cosine import Reference
from rigtool import FieldMapper

LIMIT_S = 120  # The maps see no more than this, and the references see all the rest.
RETINA_LAGS, CAT_LAGS = 8, 12
_LOOKS_S = (10, 20, 30, 60, LIMIT_S)


def measure() -> Iterator[Row]:
    frames, counts, centres = retina()
    reference = Reference.measure(frames, counts, RETINA_LAGS, round(LIMIT_S * RETINA_HZ), centres)
    ends = [round(look_s * RETINA_HZ) for look_s in _LOOKS_S]
    by_sta = np.array([reference.cosines(rf) for rf in sta(frames, counts, RETINA_LAGS, ends)])
    shared, retina_at_verdict = map_retina(frames, counts, reference)
    alone, alone_at_verdict = map_retina(frames, counts, reference, share=False)

    def found(cosines: NDArray) -> str:
        return " / ".join(str(count) for count in (cosines >= 0.7).sum(axis=1))

    looks = " / ".join(map(str, _LOOKS_S))
    yield Row(
        f"74 retina cells on the whole 72 × 72 grid: at true cosine 0.7 by {looks} s",
        found(shared),
        "50 by 20 s",
        bool((shared[_LOOKS_S.index(20)] >= 0.7).sum() >= 50),
    )
    yield Row("… without sharing; the STA", f"{found(alone)}; {found(by_sta)}")
    converged = int(np.isfinite(retina_at_verdict).sum())
    yield Row(
        f"… converged by {LIMIT_S} s (without sharing); at true cosine 0.85 by then",
        f"{converged} ({np.isfinite(alone_at_verdict).sum()}); {(shared[-1] >= 0.85).sum()}",
        "40 converged",
        converged >= 40,
    )

    cat_at_verdict, cat_s = map_cats()
    right, total = _count_right(retina_at_verdict, cat_at_verdict)
    yield Row(
        '"converged" maps with a true cosine of 0.85 or more: the retina and 26 cat cells',
        f"{right} of {total}, {right / total:.0%}",
        "≥ 93%",
        right / total >= 0.93,
    )
    parts = ([retina_at_verdict], [cat_at_verdict], [retina_at_verdict[1::2], cat_at_verdict[1::2]])
    yield Row(
        "… the retina; the cat cells; those of both that the accuracy was not fitted to",
        "; ".join("{} of {}".format(*_count_right(*part)) for part in parts),
    )
    yield Row(
        "… cat cells: median time to converge; median and lowest true cosine then",
        f"{np.nanmedian(cat_s):.1f} s; "
        f"{np.nanmedian(cat_at_verdict):.2f} and {np.nanmin(cat_at_verdict):.2f}",
    )


def map_retina(
    frames: NDArray, counts: NDArray, reference: Reference, **analysis: bool
) -> tuple[NDArray, NDArray]:
    """The (looks, cells) true cosines, and each cell's at "converged", or NaN."""
    mapper, cosines = FieldMapper(RETINA_HZ, lags=RETINA_LAGS, compare=False, **analysis), []
    for start_s, stop_s in zip((0, *_LOOKS_S), _LOOKS_S, strict=False):
        part = slice(round(start_s * RETINA_HZ), round(stop_s * RETINA_HZ))
        fields = mapper.update(frames[part], counts[part]).fields()
        cosines.append(reference.cosines(fields.rf))
    at_verdict = reference.cosines(fields.rf_at_verdict)
    return np.array(cosines), np.where(fields.verdict == "converged", at_verdict, np.nan)


def map_cats() -> tuple[NDArray, NDArray]:
    """The true cosine at "converged" and its time, each (pairs, 2), or NaN."""
    results = []
    for frames, counts, rate_hz in cat_pairs():
        end = min(round(LIMIT_S * rate_hz), len(frames) // 4)
        mapper = FieldMapper(rate_hz, lags=CAT_LAGS, compare=False)
        fields = mapper.update(frames[:end], counts[:end]).fields()
        cosines = Reference.measure(frames, counts, CAT_LAGS, end).cosines(fields.rf_at_verdict)
        results.append(np.where(fields.verdict == "converged", [cosines, fields.verdict_s], np.nan))
    cosines, times_s = np.stack(results, axis=1)
    return cosines, times_s


def _count_right(*at_verdict: NDArray) -> tuple[int, int]:
    cosines = np.concatenate([part.ravel() for part in at_verdict])
    return int((cosines >= 0.85).sum()), int(np.isfinite(cosines).sum())
