"""Multiple imputation: the layouts of each program, and Rubin's rules against a reference and by hand."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from studies import made_up, study_of

import rmsens

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.CoverageWarning")
WHOLE, M = made_up(120), 3
GAPS = WHOLE.index % 4 == 0
ORIGINAL = WHOLE.assign(a=WHOLE.a.mask(GAPS))
SETS = [
    ORIGINAL.fillna({"a": pd.Series(np.random.default_rng(k).normal(size=120))}) for k in range(M)
]


def stacked(index, identifier=None, original=True, rows=slice(None)):
    parts = [one[rows].assign(**{index: k}) for k, one in enumerate(SETS, 1)]
    frame = pd.concat([ORIGINAL.assign(**{index: 0}), *parts] if original else parts)
    return (frame.assign(**{identifier: frame.index}) if identifier else frame).reset_index(
        drop=True
    )


def test_one_set_whose_number_has_a_gap_is_an_ordinary_study():
    numbered = WHOLE.assign(**{".imp": pd.array([1] * 119 + [None], dtype="Int64")})
    assert study_of(numbered).estimate == study_of(WHOLE).estimate


LAYOUTS = {
    "mice": (".imp", stacked(".imp", ".id")),
    "mice without the original": (".imp", stacked(".imp", ".id", original=False)),
    "flong": ("_mi_m", stacked("_mi_m", "_mi_id")),
    "mlong": ("_mi_m", stacked("_mi_m", "_mi_id", rows=GAPS)),
    "mlong, renamed by R": ("X_mi_m", stacked("X_mi_m", "X_mi_id", rows=GAPS)),
    "mlong, under any name": ("set", stacked("set", "_mi_id", rows=GAPS)),
    "the original as 1": ("set", stacked("set").eval("set = set + 1")),
    "text": (
        "set",
        stacked("set").assign(
            set=lambda d: d.set.map("set {}".format).replace("set 0", "Original")
        ),
    ),
    "ice": ("_mj", stacked("_mj", "_mi")),
    "SPSS": (
        "Imputation_",
        stacked("Imputation_")
        .astype({"Imputation_": object})
        .replace({"Imputation_": {0: "Original data"}}),
    ),
    "SAS": ("_Imputation_", stacked("_Imputation_", original=False)),
    "numbered from 0": (
        "copy",
        stacked("copy", original=False).assign(copy=lambda d: d["copy"] - 1),
    ),
    "another name": ("copy", stacked("copy")),
}


@pytest.mark.parametrize(("name", "frame"), LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_same_study(name, frame):
    study = study_of(frame, imputation=name)
    assert (study.n, study.n_dropped, len(study.imputations)) == (120, 0, M)
    assert_allclose(
        [study.estimate, study.changed().estimate],
        np.mean([study_of(one).estimate for one in SETS]),
    )


def test_a_formulas_dot_leaves_out_the_index_and_the_identifier():
    frame = LAYOUTS["mice"][1][["y", "z", "a", "b", ".imp", ".id"]]
    assert study_of(frame, covariates=".", imputation=".imp").design.covariates == ["a", "b"]


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "clusters": "cluster", "subset": "b > -1.5"},
        {"outcome": "cause", "time": "days", "horizon": 1, "event": 1, "effect": "ratio"},
        {"treatment": "arm", "treated": "A", "control": "B", "outcome_learner": "linear"},
    ],
)
def test_each_side_is_pooled_by_rubins_rules(options):
    pooled, each = (
        study_of(stacked(".imp"), imputation=".imp", **options),
        [study_of(one, **options) for one in SETS],
    )
    link, found = (
        np.log if pooled.is_ratio else np.array,
        rmsens.confidence_interval(pooled, 1.5, 0.02),
    )
    bounds = link(
        [(b.lower, b.upper) for b in (rmsens.bounds(s, 1.5, 0.02, method="tight") for s in each)]
    )
    errors = np.array(
        [
            rmsens.confidence_interval(s, 1.5, 0.02, inference="analytic").standard_errors
            for s in each
        ]
    )
    between = (1 + 1 / M) * bounds.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    assert_allclose(found.standard_errors, np.sqrt(total), rtol=1e-6)
    mean = rmsens.bounds(pooled, 1.5, 0.02)
    assert_allclose(link([mean.lower, mean.upper]), bounds.mean(axis=0))
    assert mean.worst_case().imputation.value_counts().tolist() == [pooled.n] * M
    assert (between / total < found.missing_information).all() and "missing information" in str(
        found.notes
    )
    least = stats.t.ppf(0.975, (M - 1) * (total / between) ** 2) * np.sqrt(total)
    assert (abs(link([found.lower, found.upper]) - bounds.mean(axis=0)) > least).all()


def test_the_lung_data_pool_as_in_r(shared_file):
    lung = pd.read_csv(shared_file("lung_imputed.csv"))
    study = rmsens.Study(
        lung, "wt.loss", "female", ["age", "pat.karno", "meal.cal"], imputation=".imp"
    )
    between = 1.2 * np.var([one.estimate for one in study.imputations], ddof=1)
    within = (
        (rmsens.confidence_interval(study).standard_errors[0] ** 2 - between)
        * (study.n - 1)
        / study.n
    )
    assert_allclose([study.estimate, math.sqrt(within + between)], [-3.927026, 1.730539], atol=1e-6)


def test_the_curve_and_the_diagnostics_pool_too():
    study = study_of(stacked(".imp"), imputation=".imp")
    lam = rmsens.robustness_curve(study, 1).table.lam[0]
    assert (
        rmsens.confidence_interval(study, 0.995 * lam).lower
        > 0
        > rmsens.confidence_interval(study, 1.005 * lam).lower
    )
    each = [rmsens.diagnose(study_of(one)).balance.before for one in SETS]
    assert_allclose(rmsens.diagnose(study).balance.before, np.mean(each, axis=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d[:-1],
            r"different numbers of rows \(120 in set 1, 120 in set 2, 119 in set 3\)",
        ),
        (lambda d: d[d[".imp"] < 2], "only one completed data set"),
        (lambda d: SETS, r"not list.*pd\.concat.*imputation="),
        (
            lambda d: d.assign(b=d.b.mask(d.index == 300)),
            "in imputation 2, 1 of 120 rows have missing.*left these gaps",
        ),
        (lambda d: d.assign(**{".imp": d.y}), "too many"),
        (
            lambda d: d[(d[".imp"] == 0) | (d.index % 4 == 0)],
            "have 30 rows, and the incomplete data have 120",
        ),
        (lambda d: d.assign(_mi_id=d.index), "hold different units"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(rmsens.InputError, match=message):
        study_of(change(stacked(".imp")), imputation=".imp")


POOLED = np.mean([study_of(one).estimate for one in SETS])


@pytest.mark.parametrize(
    "name",
    [
        ".imp",
        "X.imp",
        "imp",
        "_mi_m",
        "X_mi_m",
        "Imputation_",
        "X_Imputation_",
        "_MULT_",
        "implicate",
    ],
)
def test_a_stack_under_a_usual_name_is_pooled_unasked(name):
    study = study_of(stacked(name))
    assert_allclose([study.estimate, study.changed().estimate], POOLED)
    assert not study_of(WHOLE.assign(imp=GAPS, imputation=WHOLE.index % 2)).imputations


@pytest.mark.parametrize("rows", [slice(None), GAPS], ids=["flong", "mlong"])
def test_a_subset_chooses_among_the_completed_data_sets(rows):
    frame, each = stacked("_mi_m", "_mi_id", rows=rows), [study_of(one).estimate for one in SETS]
    for subset, chosen in {"_mi_m == 2": each[1], "_mi_m > 0": each, "_mi_m < 3": each[:2]}.items():
        study = study_of(frame, subset=subset)
        assert_allclose([study.estimate, study.changed().estimate], np.mean(chosen))


def test_one_set_of_mlong_chosen_by_hand_is_warned_about():
    frame = stacked("_mi_m", "_mi_id", rows=GAPS)
    for data, subset in [(frame, frame._mi_m == 1), (frame[frame._mi_m == 1], None)]:
        with pytest.warns(rmsens.DataWarning, match="only the incomplete units"):
            study_of(data, subset=subset)


@pytest.mark.parametrize("form", ["_{}_a", "X_{}_a", "a.{}", "a_imp{}"])
@pytest.mark.parametrize("missing", ["error", "drop", "indicator"])
def test_gaps_with_imputations_beside_them_are_never_dropped(form, missing):
    wide = ORIGINAL.assign(**{form.format(k): one.a for k, one in enumerate(SETS, 1)})
    with pytest.raises(rmsens.InputError, match="hold its imputed values"):
        study_of(wide, missing=missing)


def test_later_measurements_are_not_taken_for_imputations():
    assert study_of(ORIGINAL.assign(a1=WHOLE.a + 1, a2=WHOLE.b), missing="drop").n == 90


@pytest.mark.parametrize(
    ("frame", "named"),
    [
        (stacked("IM0100", "SA0010", original=False).sample(frac=1, random_state=0), "SA0010"),
        (stacked("draw", original=False), "draw"),
        (pd.concat(SETS), "index"),
        (pd.concat(SETS, keys=range(M)), "index"),
        (pd.concat(SETS, ignore_index=True), "y"),
        (stacked("draw"), "draw"),
    ],
)
@pytest.mark.parametrize("design", [{}, {"clusters": "cluster"}])
def test_a_stack_under_any_other_name_is_noticed(frame, named, design):
    with pytest.warns(rmsens.DataWarning, match=f'only 120 units.*"{named}"'):
        study_of(frame, **design, missing="drop")


def test_the_bootstrap_is_refused():
    study = study_of(stacked(".imp"), imputation=".imp")
    for call in (
        lambda: rmsens.resample(study),
        lambda: rmsens.confidence_interval(study, inference="bootstrap"),
    ):
        with pytest.raises(rmsens.InputError, match="Rubin's rules pool standard errors"):
            call()


def test_sets_that_may_not_be_all_the_units_imputed_are_warned_about():
    with pytest.warns(rmsens.DataWarning, match="only in set 0, which is absent"):
        study_of(stacked("_mi_m", "_mi_id", original=False, rows=GAPS), imputation="_mi_m")
    with pytest.warns(rmsens.DataWarning, match="may be different units"):
        study_of(WHOLE, imputation="stratum")


def test_the_index_can_have_no_other_role():
    with pytest.raises(rmsens.InputError, match="no other role"):
        study_of(stacked(".imp"), covariates=[".imp"])
