"""Value labels, single precision, missing-value codes, identifiers and dates, in every role."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_tables import write_r

from rmsens import InputError, Study, read_table
from rmsens.analysis.settings import model_arguments
from rmsens.core.errors import DataWarning
from rmsens.design.expressions import condition
from rmsens.workflow.source import save_study

N = 240
RNG = np.random.default_rng(0)
BASE = pd.DataFrame(
    {"y": RNG.normal(5, 2, N).round(2), "z": RNG.integers(2, size=N), "x": RNG.integers(8, 19, N)}
)
ROW = np.arange(N)
CODED = BASE.assign(
    educ=ROW % 4 + 1,
    village=ROW % 40 + 1,
    year=ROW % 3 + 1,
    kids=ROW % 5,
    cars=ROW % 4 + 1,
    age=ROW % 30 + 51,
    reversed=ROW % 3 + 1,
    bit=ROW % 2,
    a1c=(52 + ROW % 11) / 10,
)
LABELS = {
    "educ": {1: "No school", 2: "Primary", 3: "Secondary", 4: "Higher"},
    "village": {i: f"Village {i}" if i <= 30 else "Other" for i in range(1, 41)},
    "year": {1: "2010", 2: "2012", 3: "2014"},
    "kids": {0: "0", 1: "1", 2: "2", 3: "3", 4: "4 or more"},
    "cars": {1: "None", 2: "1", 3: "2", 4: "3+"},
    "age": {80: "80 or older"},
    "reversed": {1: "30", 2: "20", 3: "10"},
    "bit": {0: "1", 1: "2"},
}


def fit(frame, covariates=(), **options):
    return Study(frame, "y", "z", covariates, **options)


def write(folder, suffix, frame=CODED, labels=LABELS):
    """`frame` in a file, with `a1c` in single precision or converted from it."""
    path = folder / f"study.{suffix}"
    if "a1c" in frame:
        frame = frame.astype({"a1c": "float32"})
    if suffix == "dta":
        frame.to_stata(path, write_index=False, value_labels=labels)
    elif suffix == "sav":
        pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    else:
        columns = {name: (column.to_numpy(float), {"a": "b"}) for name, column in frame.items()}
        for name, legend in labels.items():
            codes = pd.Series(list(legend), index=list(legend.values()))
            columns[name] = columns[name][0], {"labels": codes, "class": "haven_labelled"}
        write_r(path, columns)
    return path


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("labelled")
    return {suffix: read_table(write(folder, suffix)) for suffix in ("dta", "sav", "rds")}


def rows_of(study):
    return study.design.analysed


def stored_again(study, folder):
    save_study(study, folder / "data.parquet")
    arguments = json.loads(json.dumps(model_arguments(study)))
    return [
        Study(read(folder / "data.parquet"), **arguments) for read in (pd.read_parquet, read_table)
    ]


CONDITIONS = [
    *[(f"educ {sign} 3",) * 2 for sign in (">=", ">", "<", "<=", "==", "!=")],
    *[(f"a1c {sign} 5.7",) * 2 for sign in (">=", ">", "<", "<=", "==", "!=")],
    ("a1c %in% c(5.3, 5.7)", "a1c in [5.3, 5.7]"),
    ("a1c.between(5.3, 5.9)", "5.3 <= a1c <= 5.9"),
    ("a1c * 10 >= 57", "a1c >= 5.7"),
    ("2 < educ", "educ > 2"),
    ("educ >= 2.5", "educ >= 3"),
    ("educ >= 'secondary'", "educ >= 3"),
    ("educ == '3'", "educ == 3"),
    ("educ %in% c('Primary', 4)", "educ in [2, 4]"),
    ("educ %in% c(1:2)", "educ <= 2"),
    ("educ.between(2, 3)", "2 <= educ <= 3"),
    ("educ.isin([2, 3])", "2 <= educ <= 3"),
    ("educ * 2 - 1 > 4", "educ >= 3"),
    ("as.numeric(educ) > kids", "educ > kids"),
    ("village in [1, 2, 35, 36]",) * 2,
    ("village != 35",) * 2,
    ("educ != village",) * 2,
    ("village == 'Other'", "village > 30"),
    ("village < 'Other'", "village <= 30"),
    ("year == 2012", "year == 2"),
    ("year > 2011", "year >= 2"),
    ("year >= 2",) * 2,
    ("kids >= 3",) * 2,
    ("kids == '4 or more'", "kids == 4"),
    ("cars == '2'", "cars == 3"),
    ("cars >= '2'", "cars >= 3"),
    ("cars == 4",) * 2,
    ("codes(cars) >= 2", "cars >= 2"),
    ("labels(year) - 2000 > 10", "year > 1"),
    ("age >= 70",) * 2,
    ("age != '80 or older'", "age < 80"),
    ("reversed >= 20", "reversed <= 2"),
    ("reversed > '10'", "reversed <= 2"),
    ("bit == 2", "bit == 1"),
]


@pytest.mark.parametrize(("written", "meant"), CONDITIONS)
def test_a_condition_means_the_same_in_every_format_and_in_a_formula(tables, written, meant):
    expected = CODED.eval(meant)
    for table in tables.values():
        assert_array_equal(condition(table, written).chosen, expected)
    assert_array_equal(fit(tables["dta"], f"I(1 * ({written}))").design.matrix[:, 0], expected)


@pytest.mark.parametrize("written", ["cars == 2", "cars >= 2", "cars %in% 1:2", "bit == 1"])
def test_a_number_that_is_both_a_code_and_a_label_is_refused(tables, written):
    for options in [{"subset": written}, {"covariates": f"I({written})"}]:
        with pytest.raises(InputError, match=r"ambiguous.*codes\(.*labels\("):
            fit(tables["dta"], **options)


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("educ < 12", "not among its codes"),
        ("educ != 'Tertiary'", "not among its labels"),
        ("cars > 0", "taken as a code"),
        ("kids < 6", 'recorded as "4 or more"'),
        ("year + 0 > 2010", "ambiguous.*labels were used"),
    ],
)
def test_a_doubtful_condition_is_warned_of(tables, written, said):
    with pytest.warns(DataWarning, match=said):
        fit(tables["sav"], subset=written)


@pytest.mark.parametrize(
    "formula",
    ["poly(educ, 2)", "log(kids + 1) + factor(educ)", "cut(a1c, c(0, 5.3, 5.7, 9))", "C(village)"],
)
def test_a_formula_sees_the_codes(tables, formula, tmp_path):
    study = fit(tables["dta"], formula)
    for one in [study, *stored_again(study, tmp_path)]:
        assert_allclose(one.propensity, fit(CODED, formula).propensity, atol=1e-9)


@pytest.mark.parametrize("role", ["clusters", "strata"])
def test_codes_that_share_a_label_are_different_groups(tables, role, tmp_path):
    expected = fit(CODED, **{role: "village"}).sample
    for table in tables.values():
        study = fit(table, **{role: "village"})
        assert all(one.sample.matches(expected) for one in [study, *stored_again(study, tmp_path)])


def test_an_arm_is_named_by_code_or_label_unless_that_is_ambiguous(tmp_path):
    table = read_table(write(tmp_path, "dta", BASE.assign(z=BASE.z + 1), {"z": {1: "0", 2: "1"}}))
    for treated in (None, 2, "label 1", "code 2"):
        study = fit(table, treated=treated)
        assert study.estimate == stored_again(study, tmp_path)[0].estimate == fit(BASE).estimate
    with pytest.raises(InputError, match=r'ambiguous.*"code 1" or "label 1"'):
        fit(table, treated=1)
    three = BASE.assign(z=1 + BASE.z * (1 + ROW % 2))
    table = read_table(write(tmp_path, "dta", three, {"z": {1: "Placebo", 2: "Drug", 3: "Drug"}}))
    assert fit(table, treated="Drug").estimate == fit(BASE).estimate


def test_a_top_coded_count_can_be_the_outcome(tables):
    assert Study(tables["dta"], "kids", "z").estimate == Study(CODED, "kids", "z").estimate


def test_labels_on_text_codes(tmp_path):
    frame = BASE.assign(sex=np.resize(["m", "f"], N))
    table = read_table(write(tmp_path, "sav", frame, {"sex": {"m": "Man", "f": "Woman"}}))
    for subset in ("sex == 'f'", "sex == 'Woman'"):
        assert_array_equal(rows_of(fit(table, subset=subset)), frame.sex == "f")


def test_frames_that_other_libraries_have_read(tmp_path):
    distinct = {name: legend for name, legend in LABELS.items() if name != "village"}
    stata, spss = write(tmp_path, "dta", labels=distinct), write(tmp_path, "sav")
    frames = [pd.read_stata(stata), pyreadstat.read_dta(stata)[0], pd.read_spss(spss)]
    frames += [pd.read_spss(spss, convert_categoricals=False)]
    for frame in frames:
        for subset in ("a1c >= 5.7", "kids >= 3", "age >= 70"):
            assert_array_equal(rows_of(fit(frame, subset=subset)), CODED.eval(subset))
    assert_array_equal(rows_of(fit(frames[0], subset="educ > 'Primary'")), CODED.educ > 2)
    assert_array_equal(rows_of(fit(frames[2], subset="educ > 2")), CODED.educ > 2)
    with pytest.raises(InputError, match="read_table, which keeps them"):
        fit(frames[0], subset="educ >= 3")
    with pytest.warns(DataWarning, match='share the label "Other"'):
        fit(frames[2], clusters="village")


def test_single_precision_in_other_roles(tmp_path):
    frame = BASE.assign(z=np.where(BASE.z, 0.3, 0.1), x=BASE.x.mask(ROW < 5, 99.9)).astype(
        "float32"
    )
    assert fit(frame, treated=0.3).n_treated == BASE.z.sum()
    frame.to_parquet(tmp_path / "a.parquet")
    table = read_table(tmp_path / "a.parquet", na_values=99.9)
    assert table.x.isna().sum() == 5
    assert_array_equal(table.y, BASE.y)


@pytest.mark.parametrize("stray", [7, 8, 9, -1, 99, 3, 0])
@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_one_stray_value_in_an_outcome_coded_1_and_2(stray, effect):
    frame = BASE.assign(y=(1 + (BASE.y > 5)).mask(ROW == 0, stray))
    if stray < 0 and effect == "ratio":
        with pytest.warns(DataWarning), pytest.raises(InputError, match="negative in row 0"):
            fit(frame, effect=effect)
        return
    with pytest.warns(DataWarning) as caught:
        fit(frame, effect=effect)
    assert f"where it is {stray}." in str(caught[-1].message)


@pytest.mark.parametrize(
    "options",
    [
        {"subset": "v < 8"},
        {"subset": "v >= 5"},
        {"weights": "v"},
        {"clusters": "v"},
        {"strata": "v"},
        {"covariates": "factor(v)"},
        {"covariates": ["v"], "categorical": ["v"]},
    ],
    ids=str,
)
def test_a_missing_value_code_is_warned_of_in_every_role(options):
    frame = BASE.assign(v=np.where(ROW % 20 == 0, 999, 1 + ROW % 13))
    with pytest.warns(DataWarning, match=r'"v" is 999 in 12 of 240 rows.*--na-values v=999'):
        fit(frame, **options)
    assert fit(frame, ["v"], subset="v < 900").n == fit(frame, subset="v != 999").n == 228


def test_a_refusal_that_an_order_comparison_keeps_is_warned_of(tmp_path):
    frame = BASE.assign(educ=CODED.educ.mask(ROW < 10, 9))
    table = read_table(write(tmp_path, "dta", frame, {"educ": LABELS["educ"] | {9: "Refused"}}))
    with pytest.warns(DataWarning, match=r'9 \("Refused"\) in 10 of'):
        fit(table, subset="educ >= 3")
    assert fit(table, subset="educ %in% 3:4").n == frame.educ.isin([3, 4]).sum()


def test_na_among_places_stops_a_subset_too(tmp_path):
    BASE.assign(region=np.resize(["NA", "EU", "APAC"], N)).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="--no-default-na"):
        fit(read_table(tmp_path / "a.csv"), subset="region != 'EU'")


@pytest.mark.parametrize("suffix", ["csv", "dta", "parquet"])
@pytest.mark.parametrize(
    "stems", [[f"a{i}" for i in range(10)], [f"site {c}" for c in "abcdefghijklmn"]]
)
def test_identifiers_keep_their_letter_case(tmp_path, suffix, stems):
    ids = np.resize([*stems, *map(str.upper, stems)], N)
    frame, path = BASE.assign(id=ids), tmp_path / f"a.{suffix}"
    if suffix == "dta":
        frame.to_stata(path, write_index=False)
    else:
        getattr(frame, f"to_{suffix}")(path, index=False)
    table = read_table(path)
    study = fit(table, clusters="id")
    for one in [study, *stored_again(study, tmp_path)]:
        assert one.sampling.n_clusters == 2 * len(stems)
    assert fit(table, clusters="id", subset=f"id != '{ids[0]}'").n == (ids != ids[0]).sum()
    assert fit(table, subset=f"id != '{ids[0]}'").n < (ids != ids[0]).sum()


def test_words_that_the_reader_merged_are_not_used_as_identifiers(tmp_path):
    BASE.assign(area=np.resize(["north", "North", "south"], N)).to_csv(path := tmp_path / "a.csv")
    with pytest.raises(InputError, match=r"letter case.*categorical"):
        fit(read_table(path), strata="area")
    table = read_table(path, categorical=["area"])
    assert fit(table, strata="area").sampling.n_strata == 3
    study = fit(table, ["area"])
    assert len(study.design.terms) == 1 and "count as one" in " ".join(study.notes)


DAYS = pd.Series(pd.Timestamp("2020-01-20") + pd.to_timedelta(ROW % 20, unit="D"))


@pytest.mark.parametrize(
    "days",
    [
        *[DAYS.dt.strftime(form) for form in ("%m/%d/%Y", "%d/%m/%Y %H:%M", "%d.%m.%Y", "%d%b%Y")],
        DAYS.astype(str),
        DAYS.dt.date,
        DAYS.dt.tz_localize("Asia/Tokyo"),
    ],
    ids=lambda days: str(days[0]),
)
def test_dates_in_a_subset(days):
    for date in (
        "'2020-01-31'",
        "'01/31/2020'",
        "31/01/2020",
        "2020-01-31",
        "as.Date('2020-01-31')",
    ):
        assert_array_equal(
            rows_of(fit(BASE.assign(day=days), subset=f"day >= {date}")), ROW % 20 > 10
        )


@pytest.mark.parametrize(
    ("days", "date", "cause"),
    [
        (DAYS, "'02/01/2020'", "ambiguous"),
        (np.resize(["01/02/2020", "03/02/2020"], N), "'2020-02-01'", 'column "day".*ambiguous'),
        (np.resize(["01/20/2020", "20/01/2020"], N), "'2020-02-01'", 'column "day".*ambiguous'),
        (DAYS.dt.strftime("%m/%d/%y"), "'2020-02-01'", "four-digit year"),
        (DAYS, "'2020-02-31'", "not a date"),
        (DAYS, "2020", "holds dates"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_date_that_cannot_be_read_is_named(days, date, cause):
    with pytest.raises(InputError, match=cause):
        fit(BASE.assign(day=days), subset=f"day >= {date}")


def test_arithmetic_on_dates_is_in_days():
    frame = BASE.assign(day=DAYS, end="2020-02-05", vague=np.resize(["01/02/2020", "NA"], N))
    for subset in ("end - day > 10", "day + 10 < end", "end - 10 > day"):
        assert_array_equal(rows_of(fit(frame, subset=subset)), ROW % 20 < 6)
    assert fit(frame, subset="!is.na(vague)").n == N / 2


def test_two_columns_whose_codes_and_labels_disagree_are_not_compared(tables):
    with pytest.raises(InputError, match='ambiguous, because "1" has a different code'):
        fit(tables["dta"], subset="cars == kids")
    assert (
        fit(tables["dta"], subset="codes(cars) == codes(kids)").n
        == CODED.eval("cars == kids").sum()
    )


def test_columns_with_one_variable_label_are_told_apart(tmp_path):
    frame = CODED.copy()
    frame.attrs["column_labels"] = {"x": "Conditions", "bit": "conditions", "kids": "age"}
    study = fit(frame, "x + bit + I(x**2) + kids + age")
    for one in [study, *stored_again(study, tmp_path)]:
        assert [one.label(term.name) for term in one.design.terms] == [
            "Conditions (x)",
            "conditions (bit)",
            "Conditions (x), squared",
            "age (kids)",
            "age",
        ]


@pytest.mark.parametrize(
    "formula",
    [
        "poly(y2, 3000)",
        "poly(y2, degree = 300)",
        "bs(y2, df = 1e6)",
        "cr(y2, 50000)",
        "ns(y2, 3000)",
        "cut(y2, 1000000000)",
        ".^12",
        "(x + y2)^3000",
        "I(x %in% 1:1000000000)",
    ],
)
def test_a_huge_term_is_refused_before_it_takes_memory(formula):
    frame = CODED.assign(y2=BASE.y)
    fit(frame, "poly(x, 2)")  # so that imports are not counted
    tracemalloc.start()
    with pytest.raises(InputError, match=r"limit is 2,000|degree must be|over 1,000,000 values"):
        fit(frame, formula)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000
