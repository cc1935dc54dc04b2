"""Replicate weights and finite populations, against R's survey package and against solving each replicate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from studies import made_up, study_of

import rmsens

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.CoverageWarning")
# From R's survey 4.5, with the model refitted in each replicate: degrees of freedom and standard error.
SURVEY = {
    "JKn": (197, 11.55893368),
    "JKn_fpc": (197, 11.37975553),
    "BRR": (100, 12.00428638),
    "Fay0.3": (100, 11.67545892),
    "Fay0.5": (100, 11.50355118),
    "JK2": (99, 11.29289733),
    "ACS": (78, 10.35825161),
    "linearized_strat": (197, 11.25300658),
    "linearized_strat_fpc": (197, 11.07745165),
}


def signs(column):
    return np.array([["-0+".index(sign) - 1 for sign in row] for row in column])


def design_of(schools, name):
    """The factors on the weights, and the arguments."""
    stratum = schools.stype.to_numpy()
    sizes = schools.groupby("stype").pw.transform("size").to_numpy()
    if name.startswith("linearized"):
        return None, {"strata": "stype", "fpc": "fpc" if name.endswith("fpc") else None}
    if name.startswith("JKn"):
        factors = np.where(stratum[:, None] == stratum, sizes / (sizes - 1), 1) * (
            1 - np.eye(len(sizes))
        )
        scales = (sizes - 1) / sizes * (1 - sizes / schools.fpc if name.endswith("fpc") else 1)
        return factors, {"replicate_type": "jkn", "replicate_scale": scales}
    if name == "JK2":
        own = schools.pair.to_numpy()[:, None] == np.unique(schools.pair)
        return 1 + own * (3 - 2 * schools.half.to_numpy()[:, None]), {"replicate_type": "jk2"}
    if name == "ACS":
        return 1 + signs(schools.sdr) / np.sqrt(2), {"replicate_type": "sdr"}
    rho = 0 if name == "BRR" else float(name[3:])
    return 1 + (1 - rho) * signs(schools.brr), {
        "replicate_type": "fay" if rho else "brr",
        "rho": rho or None,
    }


@pytest.mark.parametrize("name", SURVEY)
def test_standard_errors_equal_r(name, shared_file):
    schools = pd.read_csv(shared_file("apistrat.csv"))
    factors, options = design_of(schools, name)
    if factors is not None:
        schools = schools.join(pd.DataFrame(factors).mul(schools.pw, axis=0).add_prefix("rep"))
        options["replicate_weights"] = "rep"
    study = rmsens.Study(
        schools, "api00", "awards", ["ell", "meals", "mobility"], weights="pw", **options
    )
    for one in (study, study.changed()):
        found = rmsens.confidence_interval(one, inference="analytic")
        assert_allclose(
            [one.estimate, one.sampling.df, found.standard_errors[0]],
            [45.43202469, *SURVEY[name]],
            rtol=1e-7,
        )


DATA, R = made_up(200), 12
FACTORS = 1 + 0.5 * np.random.default_rng(0).choice([-1, 1], (40, R))[DATA.cluster]
REPLICATED = DATA.join(pd.DataFrame(FACTORS).mul(DATA.w, axis=0).add_prefix("w"))
NAMES = {"weights": "w", "replicate_weights": "w[0-9]*"}


@pytest.mark.parametrize(
    "options",
    [
        {"subset": "b > -1"},
        {"outcome": "cause", "time": "days", "horizon": 1, "event": 1, "effect": "ratio"}
        | {"censoring_covariates": []},  # with covariates, the penalty is that of the full sample
        {"treatment": "arm", "treated": "A", "control": "B"},
    ],
)
def test_a_bounds_variance_is_that_of_solving_each_replicate(options):
    study = study_of(REPLICATED, **NAMES, replicate_type="fay", rho=0.5, **options)
    each = [
        rmsens.bounds(study_of(REPLICATED, weights=f"w{r}", **options), 1.5, 0.03)
        for r in ["", *range(R)]
    ]
    link = np.log if study.is_ratio else np.array
    ends, found = (
        link([(one.lower, one.upper) for one in each]),
        rmsens.confidence_interval(study, 1.5, 0.03),
    )
    errors = np.sqrt(4 / R * ((ends[1:] - ends[0]) ** 2).sum(axis=0))
    assert_allclose(found.standard_errors, errors, rtol=1e-5)
    if not study.is_ratio:  # whose limits are not quite in logs
        margins = abs(np.array([found.lower, found.upper]) - ends[0])
        assert_allclose(margins, stats.t.ppf(0.975, R - 1) * errors + found.bias, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "scale"), [("jk1", (R - 1) / R), ("bootstrap", 1 / (R - 1)), ("SDR", 4 / R)]
)
@pytest.mark.filterwarnings("ignore:The replicate weights do not vary")
def test_each_type_has_its_constant(kind, scale):
    named, given = (
        rmsens.confidence_interval(study_of(REPLICATED, **NAMES, **options)).standard_errors[0]
        for options in ({"replicate_type": kind}, {"replicate_scale": 1})
    )
    assert_allclose(named, given * np.sqrt(scale))


def test_a_negative_replicate_weight_barely_moves_the_standard_error():
    zero, negative = (
        study_of(
            REPLICATED.assign(w0=REPLICATED.w0.mask(REPLICATED.index == 0, value)),
            **NAMES,
            replicate_type="sdr",
        )
        for value in (0, -0.01)
    )
    assert "1 of the replicates have negative weights" in str(negative.notes)
    errors = [
        rmsens.confidence_interval(one, 1.5, 0.02).standard_errors for one in (zero, negative)
    ]
    assert_allclose(*errors, rtol=0.03)


def test_a_replicate_that_empties_an_arm_gives_infinite_limits():
    study = study_of(REPLICATED.assign(w0=REPLICATED.w0 * DATA.z), **NAMES, replicate_type="sdr")
    with pytest.warns(rmsens.CoverageWarning, match="In 1 of the replicates"):
        assert rmsens.confidence_interval(study, 1.5).upper == np.inf


def test_the_bootstrap_shrinks_with_the_finite_population_too():
    data = DATA.assign(N=2 * DATA.groupby("stratum").y.transform("size"))
    plain, finite = (
        rmsens.resample(study_of(data, strata="stratum", fpc=one), 100, rng=0)
        for one in (None, "N")
    )
    assert_allclose(finite.counts(0) - 1, (plain.counts(0) - 1) * np.sqrt(0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (NAMES, 'need a replicate_type.*"sdr".*the ACS and the CPS'),
        (NAMES | {"replicate_type": "fay"}, "needs rho"),
        (NAMES | {"replicate_type": "jkn"}, "needs replicate_scale"),
        (NAMES | {"replicate_scale": [1, 2]}, "one for each of the 12"),
        (NAMES | {"replicate_type": "brr", "strata": "stratum"}, "Leave strata out"),
        (NAMES | {"replicate_type": "brr", "weights": None}, "without weights"),
        (
            NAMES
            | {"replicate_type": "brr", "weights": 100 * DATA.w, "replicate_weights": "w[0-9]+"},
            "If they are factors",
        ),
        (NAMES | {"replicate_type": "brr", "replicate_weights": "nothing"}, "gave none"),
        (NAMES | {"replicate_type": "brr", "replicate_weights": ["b", "a"]}, '"a".*covariate'),
        ({"fpc": "w", "strata": "stratum"}, "differs from the rest of its stratum"),
        ({"fpc": np.full(200, 20), "strata": "stratum"}, "less than the number"),
        ({"fpc": np.full(200, 200)}, "whole population"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(rmsens.InputError, match=message):
        study_of(REPLICATED, **options)


def series(prefix, weights):
    return pd.DataFrame(FACTORS, columns=range(1, R + 1)).mul(weights, axis=0).add_prefix(prefix)


PERSONS, HOUSEHOLDS = DATA.w / DATA.w.mean(), DATA.w.to_numpy()[::-1] / DATA.w.mean()
IPUMS = DATA.assign(PERWT=PERSONS, HHWT=HOUSEHOLDS, REPWT=1, REPWTP=1).join(
    [series("REPWT", HOUSEHOLDS), series("REPWTP", PERSONS), series("factor", 1)]
)


def ipums(replicates, weights="PERWT", kind="sdr"):
    return study_of(IPUMS, weights=weights, replicate_weights=replicates, replicate_type=kind)


def test_a_stem_takes_its_own_series_of_replicates():
    for stem, weights in {"REPWT": "HHWT", "REPWTP": "PERWT"}.items():
        assert ipums(stem, weights).arguments["replicate_weights"] == [*series(stem, 1)]


def test_a_flag_in_a_list_of_replicates_is_left_out():
    study = ipums(IPUMS.filter(like="REPWTP").columns)
    assert study.arguments["replicate_weights"] == [*series("REPWTP", 1)]


def test_replicates_may_be_a_table_whose_values_count_and_not_its_names():
    table = series("factor", PERSONS)
    for given in (table, table.to_numpy(), table[::-1]):
        assert_allclose(ipums(given).changed().sampling.replicates, FACTORS)


@pytest.mark.parametrize(
    ("replicates", "message"),
    [
        ("REPWTP*", "columns of different kinds"),
        ("factor", "If they are factors"),
        (FACTORS.T, "each of the 200 rows"),
    ],
)
def test_the_wrong_columns_are_refused(replicates, message):
    with pytest.raises(rmsens.InputError, match=message):
        ipums(replicates)


@pytest.mark.parametrize(
    ("replicates", "kind", "message"),
    [
        ("REPWTP[1-9]", "sdr", '9 replicate weights are used, but not "REPWTP10"'),
        ("REPWT", "sdr", "belong to these weights"),
        ("REPWTP", "jk2", "about 1.7 times what they should be"),
    ],
)
def test_doubtful_replicates_are_warned_about(replicates, kind, message):
    with pytest.warns(rmsens.RmsensWarning, match=message):
        ipums(replicates, kind=kind)


def error_of(data, **options):
    study = study_of(data, **options)
    errors = [
        rmsens.confidence_interval(one).standard_errors[0] for one in (study, study.changed())
    ]
    assert errors[0] == errors[1]
    return errors[0]


def test_published_degrees_of_freedom_widen_the_limits():
    study = study_of(REPLICATED, **NAMES, replicate_type="sdr", replicate_df=4).changed()
    found = rmsens.confidence_interval(study)
    assert_allclose(found.upper - study.estimate, stats.t.ppf(0.975, 4) * found.standard_errors[1])
    with pytest.raises(rmsens.InputError, match="replicate_df must be"):
        study.changed(replicate_df=R + 1)


def half_samples(low, high, weights=1):
    columns = pd.DataFrame(np.where(FACTORS > 1, high, low)).mul(weights, axis=0)
    return DATA.join(columns.add_prefix("w"))


@pytest.mark.parametrize(("made", "declared"), [(0.3, None), (0.1, None), (0.3, 0.5), (0, 0.3)])
def test_half_samples_reveal_their_own_coefficient(made, declared):
    scheme = {"replicate_type": "fay" if declared else "brr", "rho": declared}
    with pytest.raises(rmsens.InputError, match=f"rho={made}" if made else '"brr"'):
        study_of(half_samples(made, 2 - made, DATA.w), **NAMES, **scheme)


@pytest.mark.parametrize("rho", [None, 0.5])
def test_flags_stand_for_half_samples(rho):
    scheme = NAMES | {"replicate_type": "fay" if rho else "brr", "rho": rho}
    expected = error_of(half_samples(rho or 0, 2 - (rho or 0), DATA.w), **scheme)
    for low in (0, -1, 2):
        assert_allclose(error_of(half_samples(low, 1), **scheme), expected)
    with pytest.raises(rmsens.InputError, match="twice"):
        study_of(half_samples(0, 1, DATA.w), **scheme)


@pytest.mark.parametrize("given", ["r[0-9]+", "r", "r[1-9][0-9]*", [f"r{k}" for k in range(R + 1)]])
def test_a_replicate_0_that_copies_the_weight_is_left_out(given):
    data = DATA.assign(r0=DATA.w.round(3)).join(series("r", DATA.w))
    found = error_of(data, weights="w", replicate_weights=given, replicate_type="sdr")
    assert_allclose(found, error_of(REPLICATED, **NAMES, replicate_type="sdr"))


@pytest.mark.parametrize("fpc", [80, 0.25])
def test_a_certainty_stratum_adds_no_variance(fpc):
    design = {"clusters": "cluster", "strata": "stratum", "weights": "w", "fpc": "N"}
    is_certain = DATA.cluster < 2
    data = DATA.assign(stratum=DATA.stratum.mask(is_certain, 3), N=fpc)
    two = data.assign(N=data.N.mask(is_certain, 2 if fpc > 1 else 1))
    one = data.assign(N=data.N.mask(is_certain, 1), cluster=DATA.cluster.mask(is_certain, 0))
    assert_allclose(error_of(one, **design), error_of(two, **design))
    counts = rmsens.resample(study_of(one, **design), 20, rng=0).counts(0)
    assert np.isfinite(counts).all() and (counts == 1).sum() == is_certain.sum()
    with pytest.raises(rmsens.InputError, match="only one cluster"):
        study_of(one.assign(N=fpc), **design)


def test_fpc_may_be_one_number():
    assert study_of(DATA, fpc=800).changed().sampling.unsampled.tolist() == [0.75]
