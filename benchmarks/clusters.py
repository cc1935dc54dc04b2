"""How few clusters are too few? Prints the coverage that docs/surveys.md quotes.

Each data set has 600 units, no covariates and no effect. Half of the outcome's variance is shared by
the units of one arm in one cluster. With no covariates a resample needs only the clusters' totals, so the 95%
interval (Rao and Wu's resamples, t tails, no hidden confounding) is computed here from those.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import rmsens

UNITS, DRAWS, REPEATS = 600, 2000, 2000
# Clusters; the treated ones, or None if each holds both arms; the first one's share of the units.
DESIGNS = [
    *[(4, None, None), (8, None, None), (12, None, None), (30, None, None)],
    *[(30, None, 0.15), (30, None, 0.3), (30, None, 0.5)],
    *[(8, 4, None), (16, 8, None), (30, 15, None), (30, 15, 0.15), (30, 15, 0.3)],
    *[(30, 3, None), (30, 5, None), (30, 8, None), (30, 10, None)],
]


def make_data(
    rng: np.random.Generator, n_clusters: int, n_treated: int | None, share: float | None
) -> dict[str, np.ndarray]:
    first = round(UNITS * (share or 1 / n_clusters))
    cluster = np.r_[np.zeros(first, int), 1 + np.arange(UNITS - first) % (n_clusters - 1)]
    z = rng.random(UNITS) < 0.5 if n_treated is None else cluster < n_treated
    y = rng.normal(size=(2, n_clusters))[z * 1, cluster] + rng.normal(size=UNITS)
    return {"y": y, "z": z, "cluster": cluster}


def covers(counts: np.ndarray, y: np.ndarray, z: np.ndarray, cluster: np.ndarray) -> bool:
    n = cluster.max() + 1
    with np.errstate(invalid="ignore"):
        treated, control = (
            counts @ np.bincount(cluster, y * arm) / (counts @ np.bincount(cluster, arm))
            for arm in (z, ~z)
        )
    tail = stats.norm.cdf(stats.t.ppf(0.025, n - 1))
    # A draw with an empty arm is NaN, and counts as infinite on both sides.
    return max(np.mean(treated > control), np.mean(treated < control)) < 1 - tail


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmsens.RmsensWarning)
    rng = np.random.default_rng(0)
    print("| clusters | treated clusters | first cluster's share | coverage | warned |")
    for design in DESIGNS:
        n = design[0]
        counts = rng.multinomial(n - 1, [1 / n] * n, DRAWS).astype(float)
        covered = np.mean([covers(counts, **make_data(rng, *design)) for _ in range(REPEATS)])
        study = rmsens.Study(pd.DataFrame(make_data(rng, *design)), "y", "z", clusters="cluster")
        print("|", *(f"{x} |" for x in (*design, f"{covered:.3f}", bool(study.warnings))))
