"""Weights, clusters, strata, subsets, ratios, the analyst's own scores, and missing indicators."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import lacking
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import rmsens
from rmsens.bootstrap import draws
from rmsens.core.parallel import on_cluster

DESIGN = {"weights": "w", "clusters": "psu", "strata": "area"}
N = 360


@pytest.fixture(scope="module")
def data():
    """Twelve strata, each with the clusters 1 and 2, and weights that depend on the outcome."""
    rng = np.random.default_rng(0)
    cluster, x = np.arange(N) % 24, rng.normal(size=N)
    z = rng.random(N) < expit(x / 2)
    y = z + x + rng.normal(size=N) + z * rng.normal(size=24)[cluster]
    return pd.DataFrame(
        {
            "y": y,
            "z": z,
            "x": x,
            "age": rng.integers(20, 80, N),
            "diet": rng.choice(["fish", "meat", "veg"], N),
            "w": 1 + rng.integers(3, size=N) + (y > 1),
            "psu": cluster % 2 + 1,
            "area": cluster // 2,
        }
    )


def fit(frame, covariates=("x", "age"), **options):
    return rmsens.Study(frame, "y", "z", covariates, **options)


def point(study):
    found = rmsens.bounds(study, 1.5, 0.05, method="tight")
    return [study.estimate, found.lower, found.upper]


def limits(study, **options):
    found = rmsens.confidence_interval(study, 1.5, 0.02, n_resamples=100, rng=0, **options)
    return [found.lower, found.upper]


def overlap_means(frame, columns, mass):
    """Each arm's overlap-weighted mean outcome, by statsmodels."""
    model = sm.GLM(
        frame.z * 1.0, sm.add_constant(columns), sm.families.Binomial(), var_weights=mass
    )
    weights = mass * np.abs(frame.z - model.fit(tol=1e-13).predict())
    return [np.average(frame.y[arm], weights=weights[arm]) for arm in (frame.z, ~frame.z)]


def is_copied(study):
    return rmsens.Study(study.design.data, **study.arguments).sample.matches(study.sample)


@pytest.fixture(scope="module")
def lead():
    try:
        return rmsens.Study(rmsens.load_lead(), **rmsens.LEAD_MODEL)
    except rmsens.DataUnavailableError as error:
        lacking(str(error))


def test_the_lead_study_agrees_with_r(lead):
    assert_allclose(lead.estimate, -0.142196178, atol=5e-10)
    assert (lead.n, lead.n_treated, lead.sampling.df) == (5254, 3703, 29)
    spread = rmsens.resample(lead, 1000, rng=0, n_jobs=1).estimates.std(ddof=1)
    # A standard deviation of B draws has a relative error of 1 / sqrt(2 B).
    assert abs(spread / 0.0878 - 1) < 3 / np.sqrt(2 * 1000)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": "area"},
        {"clusters": "psu", "strata": "area", "subset": "age > 30"},
        {"clusters": "psu", "strata": "area", "subset": "area > 0 & (area != 4 | psu == 1)"},
    ],
)
def test_the_draws_have_the_linearised_variance(data, options):
    study = fit(data, [], weights="w", **options)
    w = data.w * (data.eval(options["subset"]) if "subset" in options else 1)
    influence = sum(
        sign * w * arm * (data.y - np.average(data.y, weights=w * arm)) / (w * arm).sum()
        for sign, arm in [(1, data.z), (-1, ~data.z)]
    )
    stratum = data.area if "strata" in options else 0 * data.area
    totals = influence.groupby([stratum, data.psu if "clusters" in options else data.index]).sum()
    variance = (totals.groupby(level=0).var() * totals.groupby(level=0).size()).sum()
    spread = rmsens.resample(study, 2000, rng=0, n_jobs=1).estimates.std(ddof=1)
    assert abs(spread / np.sqrt(variance) - 1) < 4 / np.sqrt(2 * 2000)


def test_the_weights_reach_the_fit_and_the_estimate(data):
    study, (treated, control) = fit(data, **DESIGN), overlap_means(data, data[["x", "age"]], data.w)
    assert_allclose(study.estimate, treated - control)
    assert_allclose(np.average(data.y[data.z], weights=study.weights[data.z]), treated)
    assert "12 strata (area) and 24 clusters (psu), with 12 degrees" in " ".join(study.notes)
    assert "12 strata (area)" in " ".join(rmsens.bounds(study).notes) and is_copied(study)


@pytest.mark.parametrize("factor", [1e-300, 7, 1e306])
def test_rescaling_the_weights_changes_nothing(data, factor):
    plain, scaled = fit(data, **DESIGN), fit(data.assign(w=data.w * factor), **DESIGN)
    assert_allclose(point(scaled) + limits(scaled), point(plain) + limits(plain), atol=1e-6)


def test_equal_weights_give_the_unweighted_bounds(data):
    assert_allclose(point(fit(data.assign(w=3), weights="w")), point(fit(data)), atol=1e-6)


@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_a_weight_stands_for_repeated_rows(data, effect):
    frame = data.assign(y=data.y.abs(), w=data.w - 1)  # some weights are 0
    weighted = fit(frame, weights="w", effect=effect)
    repeated = fit(frame.loc[frame.index.repeat(frame.w)], effect=effect)
    assert_allclose(point(weighted), point(repeated), atol=1e-6)
    assert (weighted.n_outside, weighted.n_dropped) == ((frame.w == 0).sum(), 0)


def test_copying_rows_within_their_clusters_does_not_narrow_the_interval(data):
    assert_allclose(
        limits(fit(pd.concat([data] * 5), **DESIGN)), limits(fit(data, **DESIGN)), atol=1e-6
    )


def test_cluster_labels_are_nested_in_strata_and_keep_their_case(data):
    expected = fit(data, **DESIGN).sample
    for psu in (data.psu + 10 * data.area, data.psu.map({1: "a", 2: "A"})):
        assert fit(data.assign(psu=psu), **DESIGN).sample.matches(expected)


def test_rows_left_out_keep_their_clusters(data):
    out = (data.area == 0) & (data.psu == 1)
    studies = [
        fit(data, **DESIGN, subset=~out),
        fit(data.assign(x=data.x.mask(out)), **DESIGN, missing="drop"),
        fit(data.assign(w=data.w.mask(out, 0)), **DESIGN),
        fit(data.assign(w=data.w.mask(out), keep=~out), **DESIGN, subset="keep"),
    ]
    for study in studies:
        assert (study.n, study.sampling.n_clusters, study.sampling.df) == (N - out.sum(), 24, 11)
        assert study.sample.matches(studies[0].sample) and is_copied(study)
    with pytest.raises(rmsens.InputError, match="pass them all and use subset"):
        fit(data[~out], **DESIGN)


def degf(frame):
    """R's survey::degf, for the rows that have weight."""
    return len(frame[["area", "psu"]].drop_duplicates()) - frame.area.nunique()


@pytest.mark.filterwarnings("ignore:There are too few clusters")
@pytest.mark.parametrize("how", ["subset", "weights", "missing"])
def test_strata_and_clusters_with_no_unit_add_no_degrees_of_freedom(data, how):
    frame = data.assign(psu=data.psu.mask(data.area == 11, 1))  # a stratum of one cluster
    inside = frame.area.between(2, 8) & ((frame.area != 5) | (frame.psu == 1))
    study = {
        "subset": lambda: fit(frame, **DESIGN, subset=inside),
        "weights": lambda: fit(frame.assign(w=frame.w * inside), **DESIGN),
        "missing": lambda: fit(frame.assign(x=frame.x.where(inside)), **DESIGN, missing="drop"),
    }[how]()
    assert study.sampling.df == degf(frame[inside]) == 6 and is_copied(study)
    assert "7 strata (area) and 14 clusters (psu), of which 13 hold" in " ".join(study.notes)
    seven = frame.area.between(2, 8)
    alone = fit(frame[seven], **DESIGN, subset=inside[seven])
    assert limits(study, confidence_level=0.9) == limits(alone, confidence_level=0.9)


def test_without_clusters_each_unit_of_the_subset_is_one(data):
    older = data[data.age > 60]
    assert fit(data, weights="w", subset="age > 60").sampling.df == len(older) - 1
    assert fit(data, strata="area", subset="age > 60").sampling.df == len(older) - 12


def test_a_design_with_no_degrees_of_freedom_is_refused(data):
    with pytest.raises(rmsens.InputError, match="no degrees of freedom"):
        fit(data, **DESIGN, subset="psu == 1")


def test_workers_do_not_change_the_answer(data, monkeypatch):
    study = fit(data, **DESIGN, subset="age > 25")
    expected = limits(study, n_jobs=1)
    monkeypatch.setattr(draws, "is_small", lambda *_: False)
    monkeypatch.setattr("rmsens.bootstrap.limits.is_small", lambda *_: False)
    monkeypatch.setattr(draws, "KEPT_CELLS", 0)  # so that each worker makes its draws again
    with joblib.parallel_config(backend="threading"):
        assert limits(study, n_jobs=2) == expected
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", **options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        with on_cluster(cluster.scheduler_address):
            assert limits(study) == expected
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_only_the_tight_method_covers_a_design(data):
    assert rmsens.bounds(fit(data, subset="age > 30"), method="paper").method == "paper"
    with pytest.raises(rmsens.InputError, match="paper"):
        rmsens.bounds(fit(data, weights="w"), method="paper")


@pytest.mark.parametrize(
    ("subset", "expected"),
    [
        ("age >= 50", "age >= 50"),
        ("AGE >= 50 & diet == 'Fish'", "age >= 50 and diet == 'fish'"),
        ('age < 30 | age > 60 && diet != "veg"', "age < 30 or (age > 60 and diet != 'veg')"),
        ("~(age > 50) & (x > 0)", "age <= 50 and x > 0"),
        ("!diet %in% c('fish', 'veg')", "diet == 'meat'"),
        ("diet not in ['fish']", "diet != 'fish'"),
        (
            "diet.isin(['fish', 'veg']) and age.between(30, 70)",
            "diet != 'meat' and 30 <= age <= 70",
        ),
        ("30 < age <= 70", "30 < age <= 70"),
        ("x^2 + 1 < 2", "-1 < x < 1"),
        ("(x > 0) + (age > 50) >= 2", "x > 0 and age > 50"),
        ("area %in% 2:7", "2 <= area <= 7"),
        ("area %in% c(1:8)", "1 <= area <= 8"),
        ("area %in% c(0, 3L:5L, 9:8)", "area in [0, 3, 4, 5, 8, 9]"),
        ("!(area - 5) %in% -1:2", "area < 4 or area > 7"),
        ("area %in% seq(0, 10, 2) | area in range(1, 3)", "area % 2 == 0 or area == 1"),
        ("area %in% seq(1, 9, by = 2)", "area % 2 == 1 and area <= 9"),
        ("area %in% seq(from = abs(-2), to = 4) & psu = 1", "2 <= area <= 4 and psu == 1"),
        ("area %in% seq(to = 9, from = 1)", "1 <= area <= 9"),
        ("inlist(area, 1, 2, 3) | inrange(age, 30, 50)", "1 <= area <= 3 or 30 <= age <= 50"),
        ("psu = 1", "psu == 1"),
        ("`body mass` > age.now - 20", "age * 2 - 70 > age - 20"),
        ("code == '01'", "psu == 1"),
        ("seen >= '1970-02-10'", "age >= 40"),
        ("!is.na(gappy) & gappy > 0", "age > 30 and x > 0"),
        ("adult", "age > 40"),
    ],
)
def test_a_subset_picks_the_rows_that_pandas_does(data, subset, expected):
    frame = data.assign(
        **{"body mass": 2 * data.age - 70, "age.now": data.age},
        code=data.psu.map({1: "01", 2: "1"}),
        seen=pd.to_datetime(data.age, unit="D"),
        gappy=data.x.where(data.age > 30),
        adult=np.where(data.age > 40, "Yes", "No"),
    )
    study = fit(frame, subset=subset)
    assert study.sample.matches(fit(data.query(expected)).sample) and is_copied(study)


@pytest.mark.parametrize("arguments", ["1, 9, length.out = 3", "9, from = 1", "1, by = 2"])
def test_a_sequence_with_other_arguments_is_refused(data, arguments):
    with pytest.raises(rmsens.InputError, match=r'seq\(\) cannot take|"length.out" is not'):
        fit(data, subset=f"area %in% seq({arguments})")


def test_rows_outside_the_subset_are_not_read(data):
    out = data.age < 30
    frame = data.assign(z=data.z.map({True: "yes", False: "no"}).mask(out, "third arm"))
    frame["x"] = data.x.astype(object).mask(out, "not asked")
    study = fit(frame, subset=(~out)[::-1])  # matched by its index
    assert_allclose(study.estimate, fit(data[~out]).estimate)
    assert study.design.data.y[out].isna().all() and is_copied(study)


def test_a_subset_says_where_it_is_unknown_or_misspelt(data):
    frame = data.assign(income=data.age.where(data.index > 2))
    with pytest.warns(rmsens.RmsensWarning, match=r"missing in 3 of 360 rows"):
        study = fit(frame, subset="income != 0")
    assert study.n == N - 3 and "missing in 3 of 360" in " ".join(study.remarks)
    with pytest.warns(rmsens.RmsensWarning, match='"diet" is compared with "fsh"'):
        fit(data, subset="diet != 'fsh'")


def test_no_name_or_value_is_run_as_code(data, tmp_path):
    trace = tmp_path / "trace"
    code = f"open({str(trace)!r}, 'w')"
    frame, expected = (
        data.assign(diet=data.diet.replace("fish", code)),
        fit(data, **DESIGN).estimate,
    )
    for name in (code, f"`) + {code} + (`", f"{{{code}}}"):
        for role, column in DESIGN.items():
            assert (
                fit(frame.rename(columns={column: name}), **DESIGN | {role: name}).estimate
                == expected
            )
        assert fit(frame.assign(**{name: True}), **DESIGN, subset=name).estimate == expected
        study = fit(frame[["y", "z", "x", "diet"]].rename(columns={"x": name}), ".")
        assert_allclose(study.estimate, fit(data, ["x", "diet"]).estimate)
        assert is_copied(study)
    assert fit(frame, subset=f'diet == "{code}"').n == (data.diet == "fish").sum()
    for subset in (code, f"age > 0 & {code}", f"age.to_csv({str(trace)!r})", "age.__class__"):
        with pytest.raises(rmsens.InputError, match="not allowed in a subset"):
            fit(frame, subset=subset)
    assert not trace.exists()


def spoil(column, value, rows=(3, 5)):
    return {column: lambda d: d[column].astype(object).mask(d.index.isin(rows), value)}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (spoil("w", -1), DESIGN, r'"w" is negative in 2 rows \(3, 5\). Correct'),
        (
            spoil("w", None),
            DESIGN | {"missing": "drop"},
            r'"w" is missing in 2 rows \(3, 5\). Fill',
        ),
        (spoil("w", np.inf, [3]), DESIGN, '"w" is infinite in row 3'),
        ({"w": 0}, DESIGN, '"w" is 0 in all 360 rows'),
        ({}, {"weights": "diet"}, '"diet" must hold numbers'),
        ({"y": lambda d: d.y.abs()}, {"weights": "y"}, '"y" is the outcome'),
        ({}, {"weights": "ww"}, 'Did you mean "w"'),
        ({}, {"weights": [1, 2]}, "a value for each of the 360 rows"),
        ({}, {"weights": pd.Series(1, range(1, N + 1))}, "another index"),
        (spoil("psu", None), DESIGN, r'clusters "psu" is missing in 2 rows \(3, 5\).*Fill'),
        (spoil("area", ""), DESIGN, r'strata "area" is missing in 2 rows \(3, 5\).*Fill'),
        (
            spoil("area", 99, [3, 5]),
            DESIGN,
            r'"area" has only one cluster of "psu" in stratum "99".*3, 5.*Merge',
        ),
        (spoil("area", 99, [3]), {"strata": "area"}, 'only one row in stratum "99".*row 3'),
        ({"psu": 1}, {"clusters": "psu"}, 'only one cluster of "psu"'),
        (
            {"z": lambda d: d.area == 4},
            {"clusters": "area"},
            r'treated are in one cluster, "4" of "area".*\(8, 9,',
        ),
        ({"z": lambda d: d.area != 4}, {"clusters": "area"}, "controls are in one cluster"),
        ({}, {"subset": "age > 500"}, 'subset "age > 500" is empty.*360 rows'),
        ({}, {"subset": np.zeros(N, bool)}, "is empty"),
        ({}, {"subset": "age"}, "not true or false"),
        ({}, {"subset": "age >"}, "cannot be used"),
        ({}, {"subset": "1 < 2 + "}, "cannot be used"),
        ({}, {"subset": "diet == fish"}, '"fish" is not among the columns.*quotes'),
        ({}, {"subset": "age > 'old'"}, '"age" holds numbers'),
        ({"ps": lambda d: d.x}, {"scores": "ps"}, r'"ps" is outside \[0, 1\] in \d+ rows.*chances'),
        (
            {"ps": 0.5} | {"s": lambda d: d.ps.mask(d.index == 7, 1)},
            {"scores": "s"},
            '"s" is exactly 0 or 1 in row 7.*clip',
        ),
        (
            {"ps": lambda d: expit(d.x).mask(d.index == 7)},
            {"scores": "ps"},
            r'missing values \("ps": 1\), first row 7',
        ),
        ({}, {"scores": "x"}, "cannot be a covariate"),
        ({"ps": 0.5}, {"scores": "ps", "learner": SVC()}, "Give one"),
        ({}, {"learner": SVC()}, "predict_proba"),
        ({}, {"learner": LogisticRegression}, "must be a scikit-learn classifier"),
        ({}, {"learner": LogisticRegression(C=-1)}, "could not be fitted"),
        ({}, {"effect": "odds"}, "effect must be one of"),
        ({}, {"effect": "ratio"}, r'"y" is negative in \d+ rows \(.*effect="difference"'),
        ({"y": lambda d: 1 + (d.y > 0)}, {"effect": "ratio"}, "values 1, 2.*event="),
        ({"y": lambda d: d.z & (d.y > 0)}, {"effect": "ratio"}, "0 for all the controls"),
        ({"x": np.nan}, {"missing": "indicator"}, '"x" is missing in every row'),
        ({}, {"labels": {"yy": "Gain"}}, 'in labels, the name "yy"'),
        ({}, {"labels": ["Gain"]}, "labels must map"),
    ],
)
@pytest.mark.filterwarnings("ignore::rmsens.DataWarning")
def test_bad_input_names_the_column_the_rows_and_the_remedy(data, change, options, message):
    with pytest.raises(rmsens.InputError, match=message):
        fit(data.assign(**change), **options)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ({"area": lambda d: d.area // 4}, DESIGN),
        ({}, DESIGN | {"subset": "area < 4"}),
        ({"z": lambda d: d.area < 2}, DESIGN),
    ],
)
def test_too_few_clusters_are_warned_of(data, change, options):
    with pytest.warns(rmsens.RmsensWarning, match='too few clusters.*"psu"'):
        study = fit(data.assign(**change), **options)
    assert "too few clusters" in " ".join(study.remarks)


def test_clusters_that_are_treated_whole_must_be_twenty_in_each_arm(data):
    frame = data.assign(village=np.arange(N) % 60)
    fit(frame.assign(z=frame.village < 20), clusters="village")
    fit(frame.assign(z=frame.z & (frame.village < 19)), clusters="village")
    for z, arm in [(frame.village < 19, "treated"), (frame.village >= 19, "controls")]:
        with pytest.warns(rmsens.RmsensWarning, match=f"too few clusters.*{arm} in 19"):
            fit(frame.assign(z=z), clusters="village")


def test_a_ratio_is_of_the_weighted_means(data):
    frame = data.assign(y=data.y > 1)
    treated, control = overlap_means(frame, frame[["x", "age"]], frame.w)
    coded = frame.assign(y=frame.y.map({True: "Dead", False: "Alive"}))
    study = fit(coded, weights="w", effect="ratio", event="dead")
    assert_allclose(study.estimate, treated / control)
    assert study.event == "Dead" and "(risk ratio) of z on y = Dead" in study.sentence
    assert is_copied(study)


def test_a_two_valued_outcome_says_which_value_counts(data):
    with pytest.warns(rmsens.RmsensWarning, match="values 1 and 2.*event="):
        study = fit(data.assign(y=1 + (data.y > 1)))
    named = fit(data.assign(y=1 + (data.y > 1)), event=1)
    assert_allclose(named.estimate, -study.estimate)
    assert "y = 1" in " ".join(named.remarks)
    assert "y = yes" in " ".join(fit(data.assign(y=np.where(data.y > 1, "yes", "no"))).remarks)


def test_scores_are_one_more_balanced_column(data):
    frame = data.assign(ps=expit(np.sin(data.x)))
    study = fit(frame, scores="ps", weights="w", outcome_learner=False)
    treated, control = overlap_means(frame, frame[["x", "age"]].assign(s=logit(frame.ps)), frame.w)
    assert_allclose(study.estimate, treated - control)
    found = rmsens.bounds(study)
    assert_allclose([found.lower, found.upper], study.estimate, atol=1e-6)
    assert study.design.covariates == ["x", "age"] and is_copied(study)
    assert "With no outcome model" in " ".join(found.notes)
    gappy = frame.assign(ps=frame.ps.mask(frame.index < 4))
    assert fit(gappy, scores="ps", missing="drop").n_dropped == 4


def test_scores_fitted_on_their_own_rows_are_warned_of(data):
    forest = RandomForestClassifier(30, min_samples_leaf=5, random_state=0)
    own = forest.fit(data[["x", "age"]], data.z).predict_proba(data[["x", "age"]])[:, 1]
    with pytest.warns(rmsens.RmsensWarning, match="fitted on these same rows"):
        fit(data, scores=own)


def test_a_learner_never_sees_the_cluster_that_it_scores(data):
    masses = []

    class Spy(ClassifierMixin, BaseEstimator):
        def fit(self, x, z, sample_weight):
            self.seen_ = set(x[:, 1])
            masses.append(sample_weight / x[:, 2])
            return self

        def predict_proba(self, x):
            assert not self.seen_ & set(x[:, 1])
            return expit(np.sin(x[:, [0, 0]]))

    study = fit(data.assign(id=2 * data.area + data.psu), ["x", "id", "w"], **DESIGN, learner=Spy())
    assert_allclose(study.design.data[study.arguments["scores"]], expit(np.sin(data.x)))
    assert_allclose(np.concatenate(masses), np.full(4 * N, 1 / data.w.mean()))


def test_a_learner_removes_the_bias_of_a_linear_model():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    z = rng.random(2000) < expit(x**2 - 1)
    frame = pd.DataFrame({"x": x, "z": z, "y": x**2 + rng.normal(size=2000)})
    learner = make_pipeline(PolynomialFeatures(), LogisticRegression())
    linear, learned = (fit(frame, ["x"], learner=one) for one in (None, learner))
    error = rmsens.resample(learned, 100, rng=0, n_jobs=1).estimates.std()
    assert abs(learned.estimate) < 4 * error < linear.estimate / 3


def test_a_learner_is_reproducible_and_is_not_kept(data):
    forest = RandomForestClassifier(5, min_samples_leaf=30)
    study = fit(data, learner=forest)
    assert_array_equal(study.propensity, fit(data, learner=forest).propensity)
    assert "learner" not in study.arguments and is_copied(study)
    assert forest.random_state is None and not hasattr(forest, "classes_")


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (DecisionTreeClassifier(), "exactly 0 or 1"),
        (KNeighborsClassifier(60), "no sampling weights"),
    ],
)
def test_a_learner_s_shortcomings_are_told(data, learner, message):
    with pytest.warns(rmsens.RmsensWarning, match=message):
        fit(data, weights="w", learner=learner)


@pytest.mark.parametrize("covariates", [["x", "diet"], "x + diet", "poly(x, 1) + factor(diet)"])
def test_indicators_equal_those_made_by_hand(data, covariates):
    gappy = data.assign(
        x=data.x.mask(data.index % 7 == 0), diet=data.diet.mask(data.index % 5 == 0)
    )
    by_hand = gappy.assign(x=gappy.x.fillna(0), gap=gappy.x.isna(), diet=gappy.diet.fillna("?"))
    study = fit(gappy, covariates, missing="indicator")
    assert_allclose(point(study), point(fit(by_hand, ["x", "gap", "diet"])), atol=1e-6)
    assert study.n == N and "x (52), diet (72)" in study.remarks[-1] and is_copied(study)
    assert study.design.made_from(["x"]).sum() == 2


@pytest.mark.parametrize("column", ["y", "z"])
def test_an_outcome_or_a_treatment_is_never_filled_in(data, column):
    with pytest.warns(rmsens.RmsensWarning, match=r"never filled in.*2 of 360"):
        study = fit(data.assign(**spoil(column, None)), missing="indicator")
    assert_allclose(study.estimate, fit(data.drop([3, 5])).estimate)


def test_labels_come_from_the_data_unless_given(data):
    frame = data.copy()
    frame.attrs["column_labels"] = {"y": "Gain (kg)", "z": "Diet", "w": "Unused"}
    study = fit(frame, labels={"Z": "Quitting"})
    assert study.labels == {"y": "Gain (kg)", "z": "Quitting"} and study.label("x") == "x"
    assert "of Quitting on Gain (kg)" in study.sentence and study.outcome == "y"
