"""Synthetic studies for the benchmarks."""

import numpy as np
import pandas as pd
from scipy.special import expit

import rmsens


def registry_frame(n: int) -> pd.DataFrame:
    """Ten continuous covariates and a continuous outcome."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 10))
    z = rng.random(n) < expit(0.3 * x.sum(axis=1) - 0.5)
    y = z + x @ rng.normal(size=10) / 3 + rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, z=z)


def registry(n: int) -> rmsens.Study:
    return rmsens.Study(registry_frame(n), "y", "z", [f"x{j}" for j in range(10)])


def survey(n: int) -> rmsens.Study:
    """The registry's rows with unequal weights, in 400 clusters within 20 strata."""
    rng = np.random.default_rng(1)
    cluster = rng.integers(400, size=n)
    frame = registry_frame(n).assign(w=rng.lognormal(0, 0.5, n), c=cluster, s=cluster % 20)
    covariates = [f"x{j}" for j in range(10)]
    return rmsens.Study(frame, "y", "z", covariates, weights="w", clusters="c", strata="s")


def hospital(n: int = 6000) -> rmsens.Study:
    """Seventy columns and a binary outcome. Twenty of the indicators have about 6 to 30 members."""
    rng = np.random.default_rng(0)
    shares = np.r_[np.linspace(0.05, 0.5, 30), np.linspace(0.001, 0.005, 20)]
    x = np.c_[rng.normal(size=(n, 20)), rng.random((n, 50)) < shares]
    z = rng.random(n) < expit(x @ rng.normal(size=70) / 6 - 0.5)
    y = rng.random(n) < expit(0.4 * z + x @ rng.normal(size=70) / 4 - 0.7)
    frame = pd.DataFrame(x).add_prefix("x")
    return rmsens.Study(frame.assign(y=y, z=z), "y", "z", list(frame.columns))


def sites(n: int = 20_000, levels: int = 200) -> rmsens.Study:
    """Ten continuous covariates, and one category that shifts the treatment and the outcome."""
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=(n, 10)), rng.integers(levels, size=n)
    z = rng.random(n) < expit(0.3 * x.sum(axis=1) - 0.5 + rng.normal(size=levels)[site] / 2)
    y = z + x @ rng.normal(size=10) / 3 + rng.normal(size=levels)[site] / 2 + rng.normal(size=n)
    frame = pd.DataFrame(x).add_prefix("x").assign(site=pd.Categorical(site))
    return rmsens.Study(frame.assign(y=y, z=z), "y", "z", list(frame.columns))
