"""The simulation behind docs/warnings.md: coverage with the truth at the bound, beside the warnings.

python benchmarks/cautions.py [DATA_SETS]
"""

import sys
import warnings
import zlib
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

import rmsens
from rmsens.reproduction.populations import Shape, observed_population, sample_rows

N_RESAMPLES = 400


class Case(NamedTuple):
    """A population, the size of its samples, and how they are analysed."""

    shape: Shape
    n: int
    lam: float
    estimand: str = "overlap"
    methods: tuple[str, ...] = ("paper",)


BOTH, SKEWED = ("paper", "tight"), Shape(outcome="skewed")
CASES = {
    "2 columns": Case(Shape(), 500, 2),
    "2 columns, few units": Case(Shape(), 60, 1),
    "10 columns": Case(Shape(10), 500, 2),
    "15 columns": Case(Shape(15), 500, 2),
    "25 columns": Case(Shape(25), 500, 2),
    "25 columns, small lam": Case(Shape(25), 500, 1.25),
    "8 columns, large lam": Case(Shape(8), 500, 4),
    "lognormal, nothing hidden": Case(SKEWED, 200, 1),
    "lognormal, few units": Case(SKEWED, 200, 2, methods=BOTH),
    "lognormal": Case(SKEWED, 500, 2),
    "lognormal, many units": Case(SKEWED, 2000, 2),
    "rare event": Case(Shape(outcome="rare"), 500, 1),
    "ate, slope 1": Case(Shape(slope=1), 500, 1, "ate"),
    "ate, slope 1.5": Case(Shape(slope=1.5), 500, 1, "ate"),
    "ate, slope 2": Case(Shape(slope=2), 500, 1, "ate"),
    "ate, slope 2, many units": Case(Shape(slope=2), 2000, 1, "ate"),
    "ate, slope 1, confounded": Case(Shape(slope=1), 500, 2, "ate", BOTH),
    "att, slope 1.5": Case(Shape(slope=1.5), 500, 1, "att"),
}


def stream(name: str, *key: int) -> np.random.Generator:
    """The random numbers of one case, or with a `key`, of one of its data sets."""
    return np.random.default_rng([zlib.crc32(name.encode()), len(key), *key])


def make_study(name: str, data: pd.DataFrame) -> rmsens.Study:
    """The study of `data` in case `name`."""
    return rmsens.Study(data, "y", "z", CASES[name].shape.covariates, estimand=CASES[name].estimand)


@cache
def world(name: str) -> tuple[pd.DataFrame, float, float]:
    """The population, and the least and greatest effect that fit it."""
    population = observed_population(CASES[name].shape, stream(name))
    with warnings.catch_warnings(action="ignore", category=rmsens.RmsensWarning):
        truth = rmsens.bounds(make_study(name, population), CASES[name].lam, method="tight")
    return population, truth.lower, truth.upper


def intervals(name: str, index: int) -> list:
    """The interval by each method, for one data set."""
    case, random = CASES[name], stream(name, index)
    with warnings.catch_warnings(action="ignore", category=rmsens.RmsensWarning):
        study = make_study(name, sample_rows(world(name)[0], case.n, random))
        draws = rmsens.resample(study, N_RESAMPLES, rng=random, n_jobs=1)
        return [
            rmsens.confidence_interval(study, case.lam, method=method, resamples=draws, n_jobs=1)
            for method in case.methods
        ]
