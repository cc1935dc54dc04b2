"""The coverage of closed-form limits when a real study is taken as the population.

python benchmarks/real_coverage.py [DATA_SETS]

Each data set draws as many rows as the study has, with replacement. The targets are the whole
study's bounds. A data set that rmsens refuses counts as a miss with a warning.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from real_studies import REAL_STUDIES, real_frame

import rmsens
from rmsens.inference.bounds import Bounds

SEED = 20261225
STUDIES = ("TitanicSurvival", "HMDA", "rotterdam", "NMES1988")
MODELS = {"overlap": [(1.5, 0.05), (7, 0)], "ate": [(2, 0), (7, 0)], "att": [(2, 0)]}
TOLERANCE = 1e-7  # the solver's, for a limit and a target that are both at the edge of the range


def study_of(name: str, rows: pd.DataFrame, estimand: str) -> rmsens.Study:
    spec = REAL_STUDIES[name]
    covariates = spec.covariates.split()
    return rmsens.Study(rows, "y", "z", covariates, effect=spec.effect, estimand=estimand)


def outcomes(
    name: str, rows: pd.DataFrame, estimand: str, targets: list[Bounds]
) -> list[tuple[bool, bool, bool]]:
    """For each model, whether the lower and the upper limit held, and whether they were warned of."""
    try:
        study = study_of(name, rows, estimand)
    except rmsens.InputError:
        return [(False, False, True)] * len(targets)
    found = [
        rmsens.confidence_interval(study, *model, inference="analytic", n_jobs=1, progress=False)
        for model in MODELS[estimand]
    ]
    return [
        (
            one.lower <= target.lower + TOLERANCE,
            one.upper >= target.upper - TOLERANCE,
            bool(one.cautions),
        )
        for one, target in zip(found, targets, strict=True)
    ]


def table_rows(name: str, estimand: str, n_sets: int) -> list[str]:
    warnings.simplefilter("ignore", rmsens.RmsensWarning)
    frame, random = real_frame(name), np.random.default_rng(SEED)
    whole = study_of(name, frame, estimand)
    targets = [rmsens.bounds(whole, *model, method="tight") for model in MODELS[estimand]]
    samples = (
        frame.sample(frac=1, replace=True, random_state=random, ignore_index=True)
        for _ in range(n_sets)
    )
    rates = 100 * np.mean([outcomes(name, rows, estimand, targets) for rows in samples], axis=0)
    return [
        f"| `{name}` | {estimand} | {lam}, {delta} | {lower:.1f}, {upper:.1f} | {warned:.1f} |"
        for (lam, delta), (lower, upper, warned) in zip(MODELS[estimand], rates, strict=True)
    ]


def main(n_sets: int = 1000) -> None:
    print("| study | estimand | Λ, δ | held, % | warned, % |\n|---|---|---|---|---|")
    tasks = (delayed(table_rows)(name, estimand, n_sets) for name in STUDIES for estimand in MODELS)
    for rows in Parallel(-1, return_as="generator")(tasks):
        print(*rows, sep="\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
