"""The book is the reference for the fast code, so it answers to brute force and to the tables."""

import ast
import re
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from designs import arrays, make_frame, make_study
from numpy.testing import assert_allclose

import rmsens
from rmsens.book.confounding import make_town
from rmsens.book.extending import dorn_guo_bounds, rao_wu_factors
from rmsens.book.model import arm_budgets, corner_bounds
from rmsens.book.overlap import Fitted, fit_overlap
from rmsens.book.percentile import bootstrap_counts
from rmsens.book.pooling import pooled_bounds
from rmsens.book.program import exact_maximum, relaxed_bounds
from rmsens.book.tightening import banded_bounds, bias_corrected_limits, width_bias

ROOT = Path(__file__).parents[1]
CHAPTERS = sorted(ROOT.glob("nbs/book/*.ipynb"))


def table_rows(name, query):
    table = pd.read_csv(ROOT / "tests/references" / name, comment="#").query(query)
    return [
        pytest.param(row, id="-".join(map(str, row[:-2]))) for row in table.itertuples(index=False)
    ]


@pytest.mark.parametrize("kind", ["plain", "ties", "skewed"])
def test_the_fit_agrees_with_statsmodels(kind):
    y, z, x = arrays(make_frame(kind, 0))
    k = np.random.default_rng(0).uniform(0.2, 3, len(z))
    model = sm.GLM(1.0 * z, sm.add_constant(x), sm.families.Binomial(), freq_weights=k)
    repeated = fit_overlap(y, z, np.c_[x, 1e3 * x[:, 0]], k)
    assert_allclose(repeated.eta, model.exog @ model.fit(tol=1e-13).params, atol=1e-8)


def six_units(seed):
    rng = np.random.default_rng(seed)
    y, k, eta = rng.normal(size=6), rng.integers(1, 4, 6), rng.normal(size=6)
    return Fitted(y, np.arange(6) < 3, np.empty((6, 0)), k, eta)


@pytest.mark.parametrize(("seed", "budgets"), list(enumerate([(0, 0), (1, 0), (1, 2), (2, 1)])))
def test_the_programs_agree_with_brute_force(seed, budgets):
    fit = six_units(seed)
    expected = corner_bounds(fit, (1.5, 3), budgets)
    assert_allclose(exact_maximum(fit, (1.5, 3), budgets), expected[1], atol=1e-6)
    # With no balance rows the relaxation loses nothing.
    assert_allclose(relaxed_bounds(fit, (1.5, 3), budgets), expected, atol=1e-8)


def test_a_pooled_budget_agrees_with_brute_force():
    fit = six_units(4)
    ends = [corner_bounds(fit, 2, budgets) for budgets in [(0, 2), (1, 1), (2, 0)]]
    assert_allclose(pooled_bounds(fit, 2, 2), [np.min(ends), np.max(ends)], atol=1e-8)


@pytest.fixture(scope="module")
def fits(fish_data):
    """The book's fit to each study of the tables, from columns that are made here."""
    covariates = fish_data[rmsens.FISH_MODEL["covariates"]].astype(float)
    y, z = (fish_data[rmsens.FISH_MODEL[role]].to_numpy() for role in ("outcome", "treatment"))
    z = z == rmsens.FISH_MODEL["treated"]
    by_race = pd.get_dummies(covariates, columns=["race"], drop_first=True).to_numpy(float)
    fish = fit_overlap(y, z, covariates.to_numpy())
    return {
        "fish": fish,
        "fish_above_0": fish._replace(y=1.0 * (y > 0)),
        "fish_race_category": fit_overlap(y, z, by_race),
    }


@pytest.mark.parametrize(
    "row", table_rows("bounds.csv", "data == 'fish' and scope == 'arms' and log_lam == 20 * delta")
)
def test_the_papers_bounds_agree_with_the_table(fits, row):
    fit = fits["fish"]
    found = relaxed_bounds(fit, np.exp(row.log_lam), arm_budgets(fit.z, row.delta))
    assert_allclose(found, [row.lower, row.upper], rtol=0, atol=1e-6)


def tight_by_the_book(fit, row):
    if row.effect in ("ate", "att"):
        return dorn_guo_bounds(fit, row.lam, row.effect)
    options = {"pooled": row.scope == "population", "ratio": row.effect == "ratio"}
    return banded_bounds(fit, row.lam, row.delta, **options)


# One row of each kind, since HiGHS takes seconds over each.
@pytest.mark.parametrize(
    "row",
    table_rows(
        "tight.csv",
        "(data == 'fish' and lam == 2 and delta > 0) or (data == 'fish_above_0' and delta > 0)"
        " or data == 'fish_race_category'",
    ),
)
def test_the_tight_bounds_agree_with_the_table(fits, row):
    found = tight_by_the_book(fits[row.data], row)
    assert_allclose(found, [row.lower, row.upper], rtol=0, atol=1e-6)


def test_the_library_agrees_on_a_survey():
    (y, z, x), row = make_town(60)[:3], np.arange(60)
    weights = 1.0 + row % 3
    frame = pd.DataFrame({"y": y, "z": z, "x": x[:, 0], "w": weights})
    found = rmsens.bounds(rmsens.Study(frame, "y", "z", ["x"], weights="w"), 1.5, (0.1, 0.03))
    expected = banded_bounds(fit_overlap(y, z, x, weights), 1.5, (0.1, 0.03))
    assert_allclose([found.lower, found.upper], expected, atol=1e-6)


def test_the_library_agrees_on_corrected_limits():
    """With this many columns the bias is positive, so a wrong correction would show."""
    frame, counts = make_frame("plain", 0, n=80), bootstrap_counts(80, 40)
    frame[list("abcde")] = np.random.default_rng(0).normal(size=(80, 5))
    fit, study = fit_overlap(*arrays(frame)), make_study(frame)
    draws = [fit_overlap(*arrays(frame), k) for k in counts]
    pairs = [banded_bounds(draw, 2, 0.05) for draw in draws]
    claimed = [banded_bounds(draw, 2, 0.05, charge=fit.k) for draw in draws]
    bias = width_bias(banded_bounds(fit, 2, 0.05), pairs)
    assert bias > 0.01

    same = {"method": "tight", "resamples": rmsens.resample(study, counts=counts)}
    for found, ends in [
        (rmsens.confidence_interval(study, 2, 0.05, **same), pairs),
        (rmsens.confounding_test(study, 2, 0.95, **same), claimed),
    ]:
        assert_allclose([found.lower, found.upper], bias_corrected_limits(ends, bias), atol=1e-6)


def test_survey_draws_have_the_textbook_variance():
    rng, n_draws = np.random.default_rng(0), 2000
    strata, clusters = np.repeat([0, 1], [4, 6]), np.arange(10) // 2 % 3
    y = rng.normal(size=10)
    totals = pd.Series(y).groupby([strata, clusters]).sum().groupby(level=0)
    drawn = np.array([rao_wu_factors(strata, clusters, rng) @ y for _ in range(n_draws)])
    squares = (drawn - y.sum()) ** 2
    expected = (totals.size() * totals.var()).sum()
    assert abs(squares.mean() - expected) < 4 * squares.std() / np.sqrt(n_draws)


def test_the_book_is_under_900_lines():
    modules = list(ROOT.glob("rmsens/book/*.py"))
    assert len(modules) == len(CHAPTERS) + 1
    assert sum(len(path.read_text(encoding="utf-8").splitlines()) for path in modules) < 900


@pytest.mark.parametrize("path", CHAPTERS, ids=lambda path: path.stem)
def test_a_chapter_stands_alone_with_folded_solutions(path):
    """Copied out of the wheel, a chapter has the other chapters and the plain requirements."""
    cells = nbformat.read(path, 4).cells
    text = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert set(re.findall(r"\]\((?!https:)([^)#]+)", text)) <= {one.name for one in CHAPTERS}

    code = ast.parse("\n".join(cell.source for cell in cells if cell.cell_type == "code"))
    names = [node.module for node in ast.walk(code) if isinstance(node, ast.ImportFrom)]
    names += [node.names[0].name for node in ast.walk(code) if isinstance(node, ast.Import)]
    outside = {name.partition(".")[0] for name in names} - sys.stdlib_module_names
    assert outside <= {"numpy", "scipy", "pandas", "matplotlib", "rmsens"}

    solutions = [cell for cell in cells if "hide-cell" in cell.metadata.get("tags", [])]
    assert len(solutions) == len(re.findall(r"(?m)^\*\*\d\.\*\*", text)) >= 3
    assert all(cell.metadata.jupyter.source_hidden for cell in solutions)
