"""How few clusters are too few? Prints the coverage table of docs/surveys.md.

Each data set has 400 units and no effect. Half of the outcome's noise is shared within a cluster.
The interval is the 95% one with no hidden confounding.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import rmsens

N = 400
# Clusters; how many of them are treated, or None if treatment varies within each; the first one's share.
DESIGNS = [
    (4, None, None),
    (8, None, None),
    (16, None, None),
    (30, None, 0.4),
    (8, 4, None),
    (16, 8, None),
    (30, 15, None),
    (30, 3, None),
    (30, 5, None),
    (30, 8, None),
    (30, 15, 0.3),
]


def make_data(rng, n_clusters, n_treated, first):
    first = round(N * first) if first else 0
    cluster = np.r_[
        np.zeros(first, int), bool(first) + np.arange(N - first) % (n_clusters - bool(first))
    ]
    x, (shared, slope) = rng.normal(size=N), rng.normal(size=(2, n_clusters))[:, cluster]
    z = rng.random(N) < expit(x / 2) if n_treated is None else cluster < n_treated
    y = x + np.where(z, slope, shared) + rng.normal(size=N)
    return pd.DataFrame({"y": y, "z": z, "x": x, "cluster": cluster})


def one_run(seed, design):
    """Whether the interval covers 0, and whether the study warned of its clusters."""
    data = make_data(np.random.default_rng(seed), *design)
    study = rmsens.Study(data, "y", "z", ["x"], clusters="cluster")
    found = rmsens.confidence_interval(study, n_resamples=400, rng=seed, n_jobs=1, progress=False)
    return found.lower <= 0 <= found.upper, bool(study.design.cautions)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", rmsens.RmsensWarning)
    print("| clusters | treated clusters | largest cluster's share | coverage | warned |")
    for design in DESIGNS:
        covered, warned = np.mean([one_run(seed, design) for seed in range(repeats)], axis=0)
        print("|", *(f"{x} |" for x in design), f"{covered:.3f} | {warned:.2f} |", flush=True)
