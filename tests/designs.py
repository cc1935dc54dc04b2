"""Random studies that are awkward in the ways that real ones are."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import rmsens

KINDS = ("plain", "ties", "binary", "no covariates", "wide", "rare", "skewed")


def make_frame(kind, seed, n=None):
    """A frame with the columns y, z and then the covariates."""
    rng = np.random.default_rng(seed)
    n = n or (450 if kind == "wide" else int(rng.integers(60, 200)))
    d = {"no covariates": 0, "wide": 70}.get(kind, int(rng.integers(1, 5)))
    x = rng.normal(size=(n, d))
    if kind == "ties":
        x = x.round()
    z = rng.random(n) < expit(x.sum(axis=1) / np.sqrt(d + 1) - 0.4)
    y = z + x @ rng.normal(size=d) / np.sqrt(d + 1) + rng.normal(size=n)
    y = {"ties": y.round(), "binary": 1.0 * (y > 1), "skewed": np.exp(2 * y)}.get(kind, y)
    if kind == "skewed":
        x = np.exp(x)
    if kind == "rare":  # three small categories, the first of them all treated
        members = [np.flatnonzero(z)[:2], np.arange(n - 3, n), np.arange(n - 7, n - 3)]
        x = np.c_[x, np.transpose([np.isin(np.arange(n), rows) for rows in members])]
    return (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(y=y, z=z)
        .pipe(lambda f: f[["y", "z", *f.columns[:-2]]])
    )


def make_study(frame, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The treatment is predicted perfectly")
        return rmsens.Study(frame, "y", "z", list(frame.columns[2:]), **options)


def arrays(frame):
    """The outcome, the treatment and the covariates."""
    return frame.y.to_numpy(float), frame.z.to_numpy(bool), frame.iloc[:, 2:].to_numpy(float)
