"""The data and arguments that a report stores give the same study, and so the same draws."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from sklearn.tree import DecisionTreeClassifier

import rmsens
from rmsens.analysis.settings import model_arguments
from rmsens.workflow.source import save_study

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")
N = 240
DESIGN = {"weights": "w", "clusters": "psu", "strata": "stratum"}


def make_data():
    rng, row = np.random.default_rng(0), np.arange(N)
    columns = {
        "y": rng.normal(size=N),
        "z": rng.integers(2, size=N),
        "age": rng.integers(20, 80, N),
    }
    columns |= {"w": rng.uniform(1, 5, N), "psu": row // 10 % 3, "stratum": row // 30}
    columns |= {"ps": rng.uniform(0.3, 0.7, N), "fate": rng.choice(["Dead", "Alive"], N)}
    columns |= {"code": rng.choice(["0117", "117", "9"], N), "died": rng.random(N) < 0.3}
    columns |= {"site": pd.Categorical(rng.choice([30, 10, 20], N)), "unused": "private"}
    columns |= {"lost": np.where(row < 10, np.nan, columns["y"]), 7: np.where(row % 9, row, np.nan)}
    columns |= {"mixed": ["NA", *rng.normal(size=N - 1).tolist()]}
    columns |= {"money": [Decimal(int(k)) / 4 for k in rng.integers(99, size=N)]}
    columns |= {"ids": pd.Series([10**17 + k // 8 for k in row], dtype=object)}
    columns |= {
        "day": pd.to_datetime(row // 8, unit="D"),
        "month": pd.period_range("2020", periods=4, freq="M").repeat(60),
    }
    return pd.DataFrame(columns)


CASES = {
    "a survey": DESIGN,
    "a whole cluster is incomplete": DESIGN | {"outcome": "lost", "missing": "drop"},
    "a whole cluster has no weight": DESIGN | {"weights": np.where(np.arange(N) < 10, 0, 2.5)},
    "a condition on a covariate": DESIGN | {"subset": "age >= 40"},
    "a condition on another column": DESIGN | {"subset": "fate == 'Dead' and stratum > 0"},
    "a mask": DESIGN | {"subset": np.arange(N) >= 25},
    "a covariate is the stratum": {
        "covariates": ["code"],
        "categorical": ["code"],
        "strata": "code",
    },
    "long numbers as clusters": {"clusters": "ids"},
    "days as clusters": {"clusters": "day", "strata": "month"},
    "a ratio with a named event": {"outcome": "fate", "event": "Dead", "effect": "ratio"},
    "an event that is false": {"outcome": "died", "event": False},
    "scores": {"scores": "ps", "balance": ["ps"]},
    "a learner": DESIGN | {"learner": DecisionTreeClassifier(max_depth=1, random_state=0)},
    "indicators": {"covariates": [7, "mixed"], "missing": "indicator", "labels": {7: "Seven"}},
    "a category in an expression": {"covariates": "I(site == 10) + money"},
    "every other column": {"covariates": ". - unused", "columns": ["y", "z", "age", "unused"]},
}


def stored_again(study, folder):
    save_study(study, folder / "data.parquet")
    stored = pd.read_parquet(folder / "data.parquet")
    assert "unused" not in stored and len(stored) == N
    return rmsens.Study(stored, **json.loads(json.dumps(model_arguments(study))))


def assert_same(again, study):
    assert_array_equal(again.design.matrix, study.design.matrix)
    for name in ("sentence", "labels", "n_dropped", "n_outside"):
        assert getattr(again, name) == getattr(study, name)
    then, now = (rmsens.resample(one, 5, rng=0, n_jobs=1).estimates for one in (study, again))
    assert_array_equal(now, then)


@pytest.mark.parametrize("case", CASES)
def test_a_stored_study_is_the_same_study(case, tmp_path):
    model = {"outcome": "y", "treatment": "z", "covariates": ["age"]} | CASES[case]
    data = make_data()
    study = rmsens.Study(data[model.pop("columns", data.columns)], **model)
    assert_same(stored_again(study, tmp_path), study)


def test_what_the_reader_knew_of_a_column_is_stored(tmp_path):
    data = make_data()[["y", "z"]].assign(region=np.resize(["NA", "None", "Asia"], N))
    data.to_csv(tmp_path / "regions.csv", index=False)
    read = rmsens.read_table(tmp_path / "regions.csv", keep_default_na=False)
    study = rmsens.Study(read, "y", "z", ["region"])
    assert study.n == N
    assert_same(stored_again(study, tmp_path), study)


@pytest.mark.parametrize("read", [pd.read_parquet, rmsens.read_table])
def test_a_files_labels_are_stored_with_the_data(read, tmp_path):
    data = make_data()[["age", "w"]].assign(fate=np.resize([1, 2, 2], N), arm=np.resize([3, 4], N))
    pyreadstat.write_sav(
        data,
        tmp_path / "trial.sav",
        column_labels={"age": "Age (years)", "fate": "Vital status", "w": "Private"},
        variable_value_labels={"fate": {1: "Dead", 2: "Alive"}, "arm": {3: "Drug", 4: "Placebo"}},
    )
    model = {"outcome": "fate", "treatment": "arm", "treated": "Drug", "event": "Dead"}
    trial = rmsens.read_table(tmp_path / "trial.sav")
    study = rmsens.Study(trial, **model, covariates=["age"], labels={"arm": "Allocation"})
    assert_same(stored_again(study, tmp_path), study)
    stored = read(tmp_path / "data.parquet")
    labels = {"fate": "Vital status", "arm": "Allocation", "age": "Age (years)"}
    assert stored.attrs["column_labels"] == labels
    assert rmsens.Study(stored, **model, covariates=["age"]).sentence == study.sentence


def test_an_index_of_mixed_types_is_stored_as_text(tmp_path):
    study = rmsens.Study(make_data().rename(index={0: "first"}), "y", "z")
    assert stored_again(study, tmp_path).design.index[:2].tolist() == ["first", "1"]
