"""RFEst's spline and ALD fits. `figure` runs this file with the Python of RFEst's own environment.

RFEst is given every advantage: the best of several spline bases, judged against the truth, and an
ALD prior that starts at the true field's place and size.
"""

import sys

import numpy as np
from rfest import ALD, build_design_matrix, splineLG

SPLINE_BASES = ([4, 5, 5], [5, 6, 6], [6, 8, 8], [7, 10, 10])
ALD_STEPS = 20


def cosine(weights: np.ndarray, truth: np.ndarray) -> float:
    weights = np.nan_to_num(np.asarray(weights)).ravel()
    return float(weights @ truth.ravel() / (np.linalg.norm(weights) + 1e-300))


def spline(x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> float:
    return max(cosine(splineLG(x, y, truth.shape, df).w_spl, truth) for df in SPLINE_BASES)


def ald(x: np.ndarray, y: np.ndarray, truth: np.ndarray) -> float:
    start = [1.0, 1.0]
    for axis in range(3):
        power = np.square(np.moveaxis(truth, axis, 0)).sum(axis=(1, 2))
        places = np.arange(len(power))
        centre = power @ places
        start += [np.sqrt(power @ (places - centre) ** 2) + 0.2, centre, 5 / len(power), 0.1]
    # Scaled so that the noise and the prior's height are both near 1, where one step size suits.
    y = y / y.std()
    x = x * np.abs(truth).max() * (x @ truth.ravel() @ y) / np.square(x @ truth.ravel()).sum()
    model = ALD(x, y, truth.shape, compute_mle=False)
    model.fit(start, num_iters=ALD_STEPS, step_size=0.03, verbose=0)
    return cosine(model.w_opt, truth)


def main(data_path: str, out_path: str) -> None:
    data, found = np.load(data_path), []
    frames, filters = data["frames"], data["filters"][:, ::-1]  # RFEst puts the oldest lag first.
    for end in data["ends"]:
        x = np.asarray(build_design_matrix(frames[:end].reshape(end, -1), filters.shape[1]))
        x, counts = x - x.mean(axis=0), data["counts"][:end] - data["counts"][:end].mean(axis=0)
        pairs = list(zip(counts.T, filters, strict=True))
        found.append([[fit(x, y, truth) for y, truth in pairs] for fit in (spline, ald)])
        print(end, np.round(found[-1], 2), file=sys.stderr, flush=True)
    np.save(out_path, np.array(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
