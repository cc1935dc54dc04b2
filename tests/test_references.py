"""Results against numbers that were computed elsewhere."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rmsens

HERE = Path(__file__).parent / "references"


def rows(name):
    return [
        pytest.param(row, id="-".join(map(str, row[:-2])))
        for row in pd.read_csv(HERE / name, comment="#").itertuples(index=False)
    ]


@pytest.fixture(scope="module")
def fish_race_categorical(fish_data):
    return rmsens.Study(fish_data, **rmsens.FISH_MODEL, categorical=["race"])


@pytest.mark.parametrize("row", rows("bounds.csv"))
def test_bounds(request, row):
    study = request.getfixturevalue(row.data)
    # On HiGHS the search over splits takes many seconds, so the fast solver alone does it here.
    for solver in ["auto", "lp"] if row.scope == "arms" else ["auto"]:
        found = rmsens.bounds(study, np.exp(row.log_lam), row.delta, scope=row.scope, solver=solver)
        assert_allclose([found.lower, found.upper], [row.lower, row.upper], rtol=0, atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "lp"])
@pytest.mark.parametrize("row", rows("marginal_model.csv"))
def test_other_estimands(fish_data, row, solver):
    study = rmsens.Study(
        fish_data, **rmsens.FISH_MODEL, categorical=["race"], estimand=row.estimand
    )
    found = rmsens.bounds(study, np.exp(row.log_lam), solver=solver)
    assert_allclose([found.lower, found.upper], [row.lower, row.upper], rtol=0, atol=1e-6)
