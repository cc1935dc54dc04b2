"""Formulas as R users type them, against columns made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import rmsens


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    age, site = rng.integers(20, 80, 400), rng.integers(1, 5, 400)
    z = rng.random(400) < expit((age - 50) ** 2 / 400 - 1 + (site == 3))
    frame = pd.DataFrame({"y": z + age**2 / 1000 + site + rng.normal(size=400), "z": z})
    return frame.assign(age=age, site=site, sex=rng.choice(["Female", "Male"], 400))


def fit(frame, covariates, **options):
    return rmsens.Study(frame, "y", "z", covariates, **options)


def natural(x, df):
    """The truncated powers that span the natural cubic splines."""
    knots = np.quantile(x, np.linspace(0, 1, df + 1))
    cubes = [(x - k).clip(lower=0) ** 3 / (knots[-1] - k) for k in knots[:-1]]
    return [x, *(cube - cubes[-1] for cube in cubes[:-1])]


def square(d):
    return [d.age, d.age**2]


def sites(d):
    return [d.site == level for level in (2, 3, 4)]


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("age + I(age^2)", square),
        ("age + {age**2}", square),
        ("z ~ poly(age, 2)", square),
        ("~ poly(age, 2, raw = TRUE)", square),
        ("factor(z) ~ age + I(age * age)", square),
        ("I(1 + (age - 40)^2 / 2)", lambda d: [(d.age - 40) ** 2]),
        ("(age + site)^2", lambda d: [d.age, d.site, d.age * d.site]),
        ("sex^2", lambda d: [d.sex == "Male"]),
        ("factor(site)", sites),
        ("as.factor(site)", sites),
        ("relevel(factor(site), ref = '3')", sites),
        ("ifelse(site == 3, 'a', 'b')", lambda d: [d.site == 3]),
        ("cut(age, c(0, 40, 60, Inf))", lambda d: [d.age > 40, d.age > 60]),
        ("splines::ns(age, df = 3)", lambda d: natural(d.age, 3)),
        ("log(age, 2) + sqrt(age)", lambda d: [np.log(d.age), d.age**0.5]),
        ("I(age > 50 & sex == 'female')", lambda d: [(d.age > 50) & (d.sex == "Female")]),
        ("I((age > 50) + (site > 2))", lambda d: [1 * (d.age > 50) + (d.site > 2)]),
        ("I((age > 50) ^ (site > 2))", lambda d: [(d.age > 50) != (d.site > 2)]),
        ("I(!site %in% c(1, 4))", lambda d: [d.site.between(2, 3)]),
        ("interaction(sex, age > 50)", lambda d: [m := d.sex == "Male", o := d.age > 50, m & o]),
        (".", lambda d: [d.age, d.site, d.sex == "Male"]),
        ("z ~ . - site - sex + I(age^2)", square),
        ("age * (. - sex)", lambda d: [d.age, d.site, d.age * d.site]),
    ],
)
def test_a_formula_equals_columns_made_by_hand(data, formula, by_hand):
    columns = {f"c{i}": column for i, column in enumerate(by_hand(data))}
    study = fit(data, formula)
    assert_allclose(
        study.propensity, fit(data.assign(**columns), list(columns)).propensity, atol=1e-8
    )
    assert_allclose(rmsens.Study(study.design.data, **study.arguments).estimate, study.estimate)


@pytest.mark.parametrize("dtype", [int, float, str, "category"])
@pytest.mark.parametrize(
    "term",
    [
        "I(site == 3)",
        "I(site == '3')",
        "I(site.isin([3]))",
        "I(abs(site - 3) < 1)",
        "I(site > 2 & site in range(4))",
        "C(site.map({1: 0, 2: 0, 3: 1, 4: 0}))",
    ],
)
def test_an_expression_sees_the_values_of_a_category(data, term, dtype):
    study = fit(data.astype({"site": dtype}), term, categorical=["site"])
    assert_allclose(study.estimate, fit(data.assign(site=data.site == 3), ["site"]).estimate)


def test_a_category_of_numbers_and_words_equals_a_number_but_is_not_above_one(data):
    stage = pd.Categorical(data.site.map({1: "1", 2: "2", 3: "3", 4: "Refused"}), ordered=True)
    staged = data.assign(stage=stage)
    by_hand = fit(data.assign(third=data.site == 3), ["third"])
    assert_allclose(fit(staged, "I(stage == 3)").estimate, by_hand.estimate)
    with pytest.raises(rmsens.InputError, match="Refused"):
        fit(staged, ["age"], subset="stage >= 2")
    either = fit(staged.astype({"stage": str}), ["age"], subset="stage == 'Refused' | stage == 1")
    assert len(either.design.index) == data.site.isin([1, 4]).sum()


def test_a_column_may_be_named_like_an_argument_of_seq(data):
    study = fit(data.assign(to=data.site), ["age"], subset="(to = 1)")
    assert len(study.design.index) == (data.site == 1).sum()


@pytest.mark.filterwarnings("error")
def test_a_number_that_is_only_a_label_is_not_warned_of(data):
    waves = data.assign(year=pd.Categorical(np.where(data.site > 2, "2012", "2010")))
    waves.attrs["labels"] = {"year": [(1.0, "2010"), (2.0, "2012")]}
    assert len(fit(waves, ["age"], subset="year <= 2012").design.index) == len(data)


@pytest.mark.parametrize(
    "name", ["school.years", "Intercept", "class", "log", "np", "2nd", "âge", "C", "_v0_", "_f0_"]
)
def test_any_plain_name_works_inside_a_call(data, name):
    study = fit(data.rename(columns={"age": name}), f"{name} + log({name}) + np.sqrt({name})")
    assert_allclose(study.estimate, fit(data, "age + log(age) + sqrt(age)").estimate)
    assert study.design.covariates == [name]


def test_the_dot_leaves_out_the_design(data):
    frame = data.assign(w=1 + data.index % 3, psu=data.index % 40)
    study = fit(frame, ".", weights="w", clusters="psu", subset="age > 25")
    assert study.design.covariates == ["age", "site", "sex"]
    assert "age + site + sex" in " ".join(study.notes)


def test_a_term_is_balanced_however_it_is_spelt(data):
    for name in ("I(age^2)", "I(age ** 2)", "age**2"):
        assert fit(data, "age + I(age**2)", balance=[name]).sample.balanced.shape[1] == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *[
            (f"age + {term}", r"write I\(age\*\*2\)")
            for term in (
                "age^2",
                "age**2",
                "age*age",
                "age:age",
                "(age)^2",
                "age:site:age",
                "age*(age + sex)",
                "sex*age^2",
            )
        ],
        ("age^3", r"write I\(age\*\*3\)"),
        ("age^0.5", r"write I\(age\*\*0.5\)"),
        ("log(age)^2", r"write I\(log\(age\)\*\*2\)"),
        ("age / 10", r"inside I\(\)"),
        ("y ~ z + age", 'only "z" may stand left'),
        ("z ~ age | site", 'no "|"'),
        ("log(age", "never closed"),
        ("C(site.map({1: 'a', 2: 'b', 4: 'c'}))", r'term "C\(site.map.*missing'),
        ("cut(age, c(30, 50, 80))", r'term "cut\(age.*missing'),
        ("factor(site, levels = c(1, 2))", r'term "factor\(site.*missing'),
        ("C(sex, levels=['Male'])", r"C\(sex.*outside"),
        ("log(age - 30)", r'term "log\(age - 30\)"'),
        ("I(1 / (site - 1))", r'term "I\(1 / \(site - 1\)\)".*not a finite'),
        ("I(age.head(3))", "3 values for 400 rows"),
    ],
)
@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_a_term_that_misleads_is_refused(data, formula, message, missing):
    with pytest.raises(rmsens.InputError, match=message):
        fit(data, formula, missing=missing)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("age - site", r'takes away "site".*I\(a - b\)'), ("I(site == 30)", "the same in every row")],
)
def test_a_term_that_does_nothing_is_warned_of(data, formula, message):
    with pytest.warns(rmsens.RmsensWarning, match=message):
        fit(data, formula)
