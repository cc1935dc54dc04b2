"""The simulation behind docs/warnings.md: coverage of each bound, beside the warnings.

python benchmarks/cautions.py ROWS.csv

ROWS.csv gets a row for each data set and method, with its limits' misses and its signals. Data sets
that it holds already are not run again, so other thresholds can be tried on them.
"""

import sys
import warnings
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

import rmsens
from rmsens.inference import coverage_warnings as cautions
from rmsens.inference.intervals import Interval
from rmsens.inference.kinds import METHODS
from rmsens.reproduction.populations import Shape, observed_population, sample_rows

N_RESAMPLES = 200


class Case(NamedTuple):
    """A population, the size of its samples, and how they are analysed."""

    shape: Shape
    n: int
    lam: float
    estimand: str = "overlap"
    methods: tuple[str, ...] = ("paper",)
    data_sets: int = 300
    tail: float = 0  # if given, the outcome's noise is lognormal with this sigma


BOTH, SKEWED = ("paper", "tight"), Shape(outcome="skewed")
CASES = {
    "2 columns": Case(Shape(), 500, 2),
    "2 columns, few units": Case(Shape(), 60, 1, data_sets=100),
    "10 columns": Case(Shape(10), 500, 2),
    "15 columns": Case(Shape(15), 500, 2),
    "25 columns": Case(Shape(25), 500, 2),
    "25 columns, large lam": Case(Shape(25), 500, 4, data_sets=200),
    "40 columns": Case(Shape(40), 500, 2, data_sets=200),
    "25 columns, small lam": Case(Shape(25), 500, 1.25, data_sets=100),
    "lognormal, nothing hidden": Case(SKEWED, 200, 1, data_sets=100),
    "lognormal, few units": Case(SKEWED, 200, 2, methods=BOTH),
    "lognormal": Case(SKEWED, 500, 2, methods=BOTH),
    "lognormal, many units": Case(SKEWED, 2000, 2, data_sets=100),
    "longer tail": Case(Shape(), 500, 2, methods=BOTH, tail=1.5),
    "rare event": Case(Shape(outcome="rare"), 300, 1),
    "ate, slope 1": Case(Shape(slope=1), 500, 1, "ate"),
    "ate, slope 1.5": Case(Shape(slope=1.5), 500, 1, "ate"),
    "ate, slope 2": Case(Shape(slope=2), 500, 1, "ate"),
    "ate, slope 3": Case(Shape(slope=3), 500, 1, "ate", data_sets=100),
    "ate, slope 1, confounded": Case(Shape(slope=1), 500, 2, "ate", ("tight",)),
    "ate, slope 1.5, confounded": Case(Shape(slope=1.5), 500, 2, "ate", ("tight",)),
    "att, slope 1.5": Case(Shape(slope=1.5), 500, 1, "att"),
}


def stream(name: str, *key: int) -> np.random.Generator:
    """The random numbers of one case, or with a `key`, of one of its data sets."""
    return np.random.default_rng([zlib.crc32(name.encode()), len(key), *key])


def make_study(name: str, data: pd.DataFrame) -> rmsens.Study:
    """The study of `data` in case `name`."""
    return rmsens.Study(data, "y", "z", CASES[name].shape.covariates, estimand=CASES[name].estimand)


@cache
def population_and_bounds(name: str) -> tuple[pd.DataFrame, float, float]:
    """The population, and the least and greatest effect that fit it."""
    population = observed_population(CASES[name].shape, stream(name))
    if tail := CASES[name].tail:
        noise = stream(name, 0, 0).lognormal(sigma=tail, size=len(population))
        population["y"] = population.z + population.x1 + noise
    found = rmsens.bounds(make_study(name, population), CASES[name].lam, method="tight")
    return population, found.lower, found.upper


def signals(interval: Interval, lam: float) -> dict[str, float]:
    """What the warnings look at."""
    sample, balanced = interval.study.sample, interval.study.estimand == "overlap"
    narrowed = balanced and interval.allowance and lam > 1 and sample.balanced.shape[1] > 5
    return {
        "crowding": cautions.crowding(sample, lam),
        "columns": interval.bias / sample.scale / interval.plan.spread() if narrowed else 0,
        "skew": cautions.skew_signal(sample),
        "weights": max(cautions.heaviness(sample)),
    }


def trial(name: str, index: int) -> list[dict]:
    """One data set's row for each method."""
    case, random, (population, least, most) = (
        CASES[name],
        stream(name, index),
        population_and_bounds(name),
    )
    study, rows = make_study(name, sample_rows(population, case.n, random)), []
    resamples = rmsens.resample(study, N_RESAMPLES, rng=random, n_jobs=1, progress=False)
    for method in case.methods:
        found = rmsens.confidence_interval(
            study, case.lam, method=method, resamples=resamples, n_jobs=1, progress=False
        )
        held = {
            "lower": found.lower <= least <= found.upper,
            "upper": found.lower <= most <= found.upper,
        }
        rows.append(
            {"case": name, "index": index, "method": method} | held | signals(found, case.lam)
        )
    return rows


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Coverage of the bound that is missed more often, the median signals, and the share warned."""
    thresholds = [METHODS[method].warning_thresholds for method in rows.method]
    most = pd.DataFrame(thresholds, columns=["columns", "skew", "weights"])
    over = rows[most.columns] > most
    over["columns"] &= rows.crowding > cautions.LEAST_CROWDING
    cases = rows.assign(warned=over.any(axis=1)).groupby(["case", "method"], sort=False)
    coverage = cases[["lower", "upper"]].mean().min(axis=1).rename("coverage")
    parts = [cases.size().rename("data sets"), coverage, cases[list(most)].median()]
    return pd.concat([*parts, cases.warned.mean()], axis=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmsens.RmsensWarning)
    path = Path(sys.argv[1])
    done = set(pd.read_csv(path).set_index(["case", "index"]).index) if path.exists() else set()
    wanted = [(name, index) for name, case in CASES.items() for index in range(case.data_sets)]
    for task in tqdm(sorted(set(wanted) - done, key=lambda task: task[::-1]), disable=None):
        pd.DataFrame(trial(*task)).to_csv(path, mode="a", header=not path.exists(), index=False)
    print(summary(pd.read_csv(path)).loc[list(CASES)].round(3).to_string())
