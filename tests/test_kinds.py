"""Ordinary files that could give a wrong number: each is read rightly, refused or warned of."""

import bz2
import csv
import io
import subprocess
import sys
import zipfile
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_array_equal
from pyarrow import parquet
from test_tables import write_r

import rmsens
from rmsens import InputError, RmsensWarning, Study, read_table
from rmsens.analysis.settings import model_arguments
from rmsens.inputs.codes import sentinels
from rmsens.inputs.delimited import read_text
from rmsens.inputs.files import TableFile
from rmsens.workflow.source import save_study

N = 120
RNG = np.random.default_rng(0)
BASE = pd.DataFrame(
    {"y": RNG.normal(5, 2, N).round(2), "z": RNG.integers(2, size=N), "x": RNG.integers(8, 19, N)}
)
GAPS = np.arange(N) % 10 == 3
PEOPLE = BASE.assign(id=[f"P{i}" for i in range(N)])[["id", *BASE]]


def fit(frame, covariates=("x",), **options):
    return Study(frame, "y", "z", covariates, **options)


def cycle(*labels):
    return np.resize(labels, N)


def same_as(study, frame, **options):
    return study.estimate == pytest.approx(fit(frame, **options).estimate, abs=1e-10)


def grouped(labels):
    """The same groups, under labels that nothing could take for numbers or for missing."""
    return BASE.assign(x=[f"group {label}" for label in labels])


@pytest.fixture
def saved(tmp_path):
    def saved(content, suffix="csv", labels=None, formats=None, sep=",", **options):
        path = tmp_path / f"study.{suffix}"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        elif suffix == "csv":
            content.to_csv(path, index=False, sep=sep, decimal="," if sep == ";" else ".")
        elif suffix in ("xlsx", "parquet"):
            (content.to_excel if suffix == "xlsx" else content.to_parquet)(path, index=False)
        else:
            extra = {"variable_value_labels": labels} if labels else {"variable_format": formats}
            getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")(content, path, **extra)
        return read_table(path, **options)

    return saved


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "parquet"])
@pytest.mark.parametrize(
    "codes",
    [
        ("0117", "117", "42"),
        ("401.1", "401.10", "250"),
        (f"{10**17}", f"{10**17 + 1}", "3"),
        ("100", "1E2", "7"),
        ("1", "+1", "2"),
    ],
    ids=lambda codes: codes[1],
)
def test_codes_that_are_the_same_number_stay_apart(saved, codes, suffix):
    table = saved(BASE.assign(x=cycle(*codes)), suffix)
    assert same_as(fit(table, categorical=["x"]), grouped(cycle(*codes)))
    assert same_as(fit(table, "factor(x)"), grouped(cycle(*codes)))
    with pytest.warns(RmsensWarning, match="has both.*categorical"):
        fit(table)


def test_many_lookalikes_are_numbers_until_they_are_called_a_category(saved):
    frame = BASE.assign(x=cycle("401.10", *(f"{401 + i / 10:.1f}" for i in range(39))))
    assert same_as(fit(saved(frame)), frame.astype({"x": float}))
    for options in [{"categorical": ["x"]}, {"covariates": "C(x)"}, {"clusters": "x"}]:
        with pytest.raises(InputError, match=r'"401.1" and "401.10".*categorical'):
            fit(saved(frame), **options)
    assert saved(frame, categorical=["X"]).x.nunique() == 40


def test_whole_numbers_with_and_without_a_point_are_one_value(saved):
    assert saved(BASE.assign(x=cycle("1", "1.0", "2"))).x.tolist() == list(cycle(1, 1, 2))


def test_a_rounded_minus_zero_is_zero(saved):
    assert_array_equal(saved(BASE.assign(x=cycle("-0.0", "0.0", "0.1"))).x, cycle(0, 0, 0.1))


@pytest.mark.parametrize("ticks", [("1", "2", "3", "1,2"), ("1", "2,4", "2"), ("1", "1,2,3", "3")])
def test_ticked_boxes_are_a_category(saved, ticks):
    assert same_as(fit(saved(BASE.assign(x=cycle(*ticks)))), grouped(cycle(*ticks)))


def test_ticked_boxes_among_decimal_commas_are_asked_about(saved):
    frame = BASE.assign(x=cycle("1", "2", "1,2", "3"))
    with pytest.raises(InputError, match=r'"1,2" in row 4.*categorical.*--decimal'):
        fit(saved(frame, sep=";"))
    assert saved(frame, sep=";", decimal=",").x.tolist() == list(cycle(1, 2, 1.2, 3))
    for numbers in [cycle(1, 1.5, 2, 4.5, 5), cycle(1, 1.3, 1.7, 2, 2.3, 2.7, 3.3)]:
        assert_array_equal(saved(BASE.assign(x=numbers), sep=";").x, numbers)


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_negatives_as_accountants_write_them(saved, negative):
    written = BASE.y.astype(str).mask(GAPS, BASE.y.map(negative.format))
    table = saved(BASE.assign(y=written, x=cycle("1", "2", negative.format(2))))
    assert_array_equal(table.y, BASE.y.mask(GAPS, -BASE.y))
    assert table.x.nunique() == 3 and table.x.dtype.kind == "O"
    assert "was read as -" in table.attrs["notes"][0]


def test_digits_at_full_width(saved):
    wide = {code: code + 0xFEE0 for code in range(ord("."), ord("9") + 1)}
    assert_array_equal(saved(BASE.assign(y=[str(y).translate(wide) for y in BASE.y])).y, BASE.y)


def test_digits_kept_as_text_are_warned_of(saved):
    frame = BASE.assign(x=cycle(*(f"{site:03}" for site in range(95, 115))))
    for table in [frame, saved(frame), saved(frame, "dta")]:
        with pytest.warns(RmsensWarning, match="20 values are codes, name it in categorical"):
            fit(table)
        assert same_as(fit(table, categorical=["x"]), grouped(frame.x))


@pytest.mark.parametrize(
    "labels", [("NA", "EMEA", "APAC"), ("ZA", "NA", "BW"), ("NA", "EU"), ("na", "sa", "af")]
)
def test_na_among_places(saved, labels):
    frame = BASE.assign(x=cycle(*labels))
    assert fit(saved(frame), ()).n == N
    with pytest.raises(InputError, match="--no-default-na"):
        fit(saved(frame), missing="drop")
    for table in [frame, saved(frame, keep_default_na=False)]:
        assert same_as(fit(table), grouped(frame.x))
    assert (
        fit(saved(frame, na_values="NA"), missing="drop").n == (frame.x.str.upper() != "NA").sum()
    )


@pytest.mark.parametrize("labels", [("NA", "M", "F"), ("NA", "NY", "TX"), ("NA", "low", "high")])
def test_na_elsewhere_is_missing_unless_the_analyst_says_not(saved, labels):
    frame = BASE.assign(x=cycle(*labels))
    assert fit(saved(frame), missing="drop").n == 80
    assert fit(saved(frame, keep_default_na=False)).n == N


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "sav", "parquet"])
@pytest.mark.parametrize("na_values", [[99], "99", {"X": [99.0]}, {None: "?", "x": ["99"]}])
def test_na_values(saved, suffix, na_values):
    table = saved(BASE.assign(x=BASE.x.mask(GAPS, 99)), suffix, na_values=na_values)
    assert_array_equal(table.x, BASE.x.mask(GAPS))


def test_na_values_as_words_and_labels_and_by_column(saved):
    table = saved("y,x\n?,?\n99,-\n2,99\n3,4\n", na_values={"y": "?", "x": ["?", "-", 99]})
    assert_array_equal(table, [[np.nan, np.nan], [99, np.nan], [2, np.nan], [3, 4]])
    labelled = saved(BASE, "dta", {"x": {8: "Left early"}}, na_values="Left early")
    assert_array_equal(labelled.x, BASE.x.mask(BASE.x == 8))
    for bad, cause in [({"age": 9}, 'column "age"'), ([[9]], "numbers or text")]:
        with pytest.raises(InputError, match=cause):
            saved(BASE, na_values=bad)


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#WERT!"])
def test_spreadsheet_errors_are_missing(saved, error):
    assert_array_equal(saved(BASE.assign(x=np.where(GAPS, error, BASE.x))).x, BASE.x.mask(GAPS))


@pytest.mark.parametrize("code", [99, 999, 9999, 98, 888, -9, -99, -999, 99.9])
@pytest.mark.parametrize("name", ["x", "y"])
def test_sentinels_are_warned_of(code, name):
    with pytest.warns(RmsensWarning, match=f"is {code} in 12 of 120 rows.*--na-values {name}="):
        fit(BASE.assign(**{name: BASE[name].astype(float).mask(GAPS, code)}))


def test_ordinary_columns_seldom_look_as_if_they_had_sentinels():
    rng, alarms = np.random.default_rng(1), []
    for n in [30, 100, 1000] * 100:
        columns = [rng.poisson(2, n), rng.geometric(0.3, n), rng.integers(101, size=n)]
        columns += [rng.normal(0, 3, n), rng.normal(60, 15, n), rng.lognormal(2, 1, n)]
        columns += [rng.integers(-3, 4, n), 3 * rng.integers(4, size=n), 100 - rng.poisson(5, n)]
        alarms += [bool(sentinels(np.rint(column).astype(float))) for column in columns]
    assert np.mean(alarms) < 0.005


@pytest.mark.parametrize(
    ("code", "label"),
    [(98, "Not sure"), (98, "dk / na"), (99, "Weiß nicht"), (999, "不知道"), (-1, "Ei vastausta")],
)
@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_labelled_code_that_stands_apart_is_missing(saved, suffix, code, label):
    table = saved(BASE.assign(x=BASE.x.mask(GAPS, code)), suffix, {"x": {code: label}})
    assert same_as(study := fit(table, missing="drop"), BASE[~GAPS])
    assert label in " ".join(study.notes)


def test_labels_that_may_be_quantities_keep_their_numbers(saved):
    ends = {8: "least", 18: "most"}
    assert same_as(fit(saved(BASE, "dta", {"x": ends})), BASE)
    for code, label in [(99, "99 or more"), (50, "Promovierte")]:
        frame = BASE.assign(x=BASE.x.mask(GAPS, code))
        with pytest.warns(RmsensWarning, match=label):
            study = fit(saved(frame, "dta", {"x": ends | {code: label}}))
        assert_array_equal(study.design.matrix[:, 0], frame.x)


@pytest.mark.parametrize(
    "words", [("Yes", "No", "Refused", "Don't know"), ("Tak", "Nie", "Odmowa", "Nie wiem")]
)
def test_non_answers_are_no_third_arm(saved, words):
    labels = dict(zip([1, 2, 7, 9], words, strict=True))
    frame = BASE.assign(z=np.where(GAPS, cycle(7, 9, 9), 2 - BASE.z))
    tables = [saved(frame, "sav", {"z": labels})]
    if words[0] == "Yes":
        tables.append(frame.assign(z=frame.z.map(labels)))
    for table in tables:
        assert same_as(fit(table, treated=words[0], missing="drop"), BASE[~GAPS])
        with pytest.raises(InputError, match=f"{words[2]}.* in 12 rows.*--missing drop"):
            fit(table, treated=words[0])


def test_the_event_is_chosen_by_label_or_code_and_always_stated(saved):
    died = BASE.assign(y=(BASE.y > 5).astype(int))
    coded = died.assign(y=2 - died.y)
    table = saved(coded, "dta", {"y": {1: "Dead", 2: "Alive"}})
    for study in [fit(table, event="dead"), fit(table, event=1), fit(coded, event="1")]:
        assert same_as(study, died)
    for frame, said in [
        (saved(died, "dta", {"y": {0: "Alive", 1: "Dead"}}), 'y = 1 ("Dead") as 1'),
        (died.assign(y=np.where(died.y, "Yes", "No")), "y = Yes as 1"),
    ]:
        assert said in " ".join(fit(frame).notes)
    with pytest.warns(RmsensWarning, match="means more of 2.*--event"):
        fit(coded)
    for frame, event, cause in [
        (table, None, "--event"),
        (table, "Ill", "event is"),
        (BASE, 1, "needs two"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit(frame, event=event)


def summary(*statistics, labels=None, frame=PEOPLE):
    table = frame.iloc[:, 1:].agg(list(statistics)).round(2)
    return table.set_axis(labels or statistics).to_csv(header=False)


@pytest.mark.parametrize(
    ("under", "foot"),
    [
        (",kg,,years\n", ""),
        (",-,-,-\n", "```\n"),
        ("-,[mmol/L],0/1,yrs\n", ""),
        ("Who,How heavy are you?,Did you attend?,Schooling\n", ""),
        ("a,b,c,d\n" + ",".join(['"{""ImportId"":""Q""}"'] * 4) + "\n", ""),
        ("a,b,c,d\n" + ",".join(["{'ImportId': 'Q'}"] * 4) + "\n", ""),
        (",Open-Ended Response,Response,Response\n", ""),
        ("", summary("mean", "std", "median", "min", "max")),
        ("", "\n" + summary("count", "mean", "std", labels=["N", "M", "SD"]) + "Source: us\n"),
        ("", summary("mean", "std", labels=["Mittelwert", "Standardabweichung"])),
        ("", summary("max", labels=["Max"])),
        ("", summary("std", labels=["Std. Dev."])),
        ("", summary("sum", labels=[""])),
        ("", BASE.describe().to_csv(header=False)),
    ],
    ids=lambda text: text[:14],
)
@pytest.mark.parametrize("first", ["ids", "numbers", "category"])
def test_captions_and_summaries_are_set_aside_with_a_note(saved, under, foot, first):
    ids = {"ids": PEOPLE.id, "numbers": range(N), "category": cycle("north", "south")}[first]
    header, rows = PEOPLE.assign(id=ids).to_csv(index=False).split("\n", 1)
    table = saved(f"{header}\n{under}{rows}{foot}")
    assert_array_equal(table[list(BASE)], BASE)
    assert " ".join(table.attrs["notes"]).count("set aside") == len(
        (under + foot).strip().splitlines()
    )


@pytest.mark.parametrize("last", ["Max,1.5,0,9", "SD,1.5,0,9", "Min,1,0,9\nAl,2,1,9", "N,1,0,9"])
def test_people_named_like_statistics_are_kept(saved, last):
    rows = PEOPLE.to_csv(index=False) + last + "\n"
    assert len(saved(rows)) == rows.count("\n") - 1


@pytest.mark.parametrize("columns", [["id", "site", "y"], ["site", "y", "id"]])
@pytest.mark.parametrize("foot", ["", "Total,,\n"])
def test_sites_lettered_up_to_n_are_kept(saved, columns, foot):
    sites = BASE[:14].assign(id=range(14), site=list("ABCDEFGHIJKLMN"))[columns]
    assert saved(sites.to_csv(index=False) + foot).site[:14].tolist() == sites.site.tolist()


def test_the_only_man_above_a_total_is_kept(saved):
    people = BASE.assign(id=range(N), sex=["", *"F" * (N - 2), "M"])[["id", "sex", *BASE]]
    total = f"Grand\u00a0Total,,{BASE.y.sum():.2f},{BASE.z.sum()},{BASE.x.sum()}\n"
    assert_array_equal(saved(people.to_csv(index=False) + total)[list(BASE)], BASE)


def test_truth_values_in_a_workbook_are_data_and_not_names(saved):
    answers = pd.DataFrame({"smokes": ["y/n", True, False, True], "drinks": ["y/n", *[False] * 3]})
    assert saved(answers, "xlsx").smokes.tolist() == [True, False, True]


def test_thousands_of_comments_do_not_hide_the_delimiter(saved):
    assert_array_equal(saved("# a line of notes\n" * 3000 + BASE.to_csv(index=False)), BASE)


@pytest.mark.parametrize(
    ("cell", "options"), [("NaN", {}), (" ", {}), ("-9.5", {"na_values": -9.5})]
)
def test_a_gap_far_down_a_column_of_plain_numbers(saved, cell, options):
    table = saved(BASE.to_csv(index=False) + f"{cell},1,9\n", **options)
    assert_array_equal(table.y, [*BASE.y, np.nan])


def test_minus_zero_in_a_treatment_or_an_outcome_is_zero():
    frame = BASE.assign(y=BASE.y > 5).astype(float)
    signed = frame.assign(y=np.round(frame.y - 0.1), z=np.round(frame.z - 0.1))
    assert same_as(study := fit(signed), frame) and study.design.labels == ("1", "0")


@pytest.mark.parametrize("statistics", [["median"], ["min", "max"], ["mean", "std"]])
def test_summaries_labelled_on_the_right(saved, statistics):
    rows = BASE.assign(remark="").to_csv(index=False)
    foot = BASE.agg(statistics).round(3).assign(remark=statistics).to_csv(index=False, header=False)
    assert_array_equal(saved(rows + foot)[list(BASE)], BASE)
    assert len(saved(rows + f"1.5,0,9,{statistics[-1]}\n")) == N + 1


def test_headers_and_first_rows_that_only_resemble_captions(saved):
    assert list(saved(",Before,After\nid,score,days\nP1,1,2\nP2,3,4\n")) == ["id", "score", "days"]
    for first in ["<LOD,>100", "refused,unknown"]:
        assert len(saved(f"y,x\n{first}\n1,2\n3,4\n5,6\n", header_row=1)) == 4


def test_a_subtotal_above_more_rows_is_refused(saved):
    with pytest.raises(InputError, match=r'row 122 \("Total"\)'):
        saved(PEOPLE.to_csv(index=False) + summary("sum", labels=["Total"]) + "Q7,1.5,0,9\n")


@pytest.mark.parametrize(
    "arms",
    [("1", "2", "1+2"), ("5%", "10%", "20%"), ("1.1", "1.10", "2"), ("7 days", "1,000", "0")],
)
def test_arms_may_be_named_like_numbers(saved, arms):
    expected = fit(BASE.assign(z=cycle(*"abc")), treated="b", control="a")
    for table in (frame := BASE.assign(z=cycle(*arms)), saved(frame)):
        study = fit(table, treated=arms[1], control=arms[0])
        assert [study.estimate, study.changed().estimate] == pytest.approx([expected.estimate] * 2)


@pytest.mark.parametrize("dtype", ["int32", "Int64", float])
@pytest.mark.parametrize("name", ["x", "z"])
def test_the_missing_integer_of_r_is_missing(name, dtype):
    frame = BASE.assign(**{name: BASE[name].mask(GAPS, -(2**31)).astype(dtype)})
    assert same_as(fit(frame, missing="drop"), BASE[~GAPS])


@pytest.mark.parametrize(
    "above",
    [
        "#a,b,c\n#1,1,1\n",
        "# Saved by Ann, on Monday, at noon\n",
        "#NUMBER,NUMBER,NUMBER\n",
        "# x\n#\n#",
        pytest.param("# a; b\n" * 300, id="many"),
    ],
)
def test_comments_above_the_header(saved, above):
    assert_array_equal(saved(above + BASE.to_csv(index=False)), BASE)


def test_columns_of_an_r_frame_that_hold_several(tmp_path):
    pair = np.r_[BASE.y, BASE.x], {"dim": np.array([N, 2], np.int32), "class": "Surv"}
    columns = {"z": (BASE.z.to_numpy(float), {"a": "b"}), "os": pair}
    columns["text"] = np.array(["a"] * 2 * N), {"dim": np.array([N, 2], np.int32)}
    columns["list"] = [np.ones(2)] * N, {"class": "AsIs"}
    write_r(tmp_path / "a.rds", columns | {"y": (BASE.y.to_numpy(), {"label": "Gain"})})
    table = read_table(tmp_path / "a.rds")
    assert same_as(fit(table, ["os.2"]), BASE) and table.attrs["column_labels"] == {"y": "Gain"}


@pytest.mark.parametrize(
    ("suffix", "shown_as", "day"),
    [
        ("dta", "%td", 366),
        ("sav", "DATE11", (date(1961, 1, 1) - date(1582, 10, 14)).days * 86400),
        ("xpt", "DATE9", 366),
    ],
)
def test_an_impossible_date_is_missing(saved, suffix, shown_as, day):
    table = saved(BASE.assign(seen=np.where(GAPS, 9e14, day)), suffix, formats={"seen": shown_as})
    assert same_as(fit(table), BASE)
    assert_array_equal(table.seen.isna(), GAPS)
    assert table.seen.iloc[0] == pd.Timestamp("1961-01-01")


@pytest.mark.parametrize(
    ("shown_as", "per_day"), [("WEEKDATX", 1), ("DTDATE", 86400), ("B8601DN", 86400)]
)
def test_rarer_sas_formats_for_dates(saved, shown_as, per_day):
    table = saved(BASE.assign(seen=366 * per_day), "xpt", formats={"seen": shown_as})
    assert (table.seen == pd.Timestamp("1961-01-01")).all()


def test_stata_integers_with_gaps_are_read_like_its_other_numbers(tmp_path):
    columns = {"seen": [366, None, 367, 368], "educ": [1, 2, None, 9]}
    frame = pd.DataFrame(columns).astype({"seen": "Int32", "educ": "Int8"})
    labels = {"educ": {1: "low", 2: "high", 9: "other"}}
    frame.to_stata(path := tmp_path / "study.dta", write_index=False, value_labels=labels)
    path.write_bytes(path.read_bytes().replace(b"%12.0g", b"%td\0\0\0", 1))  # pandas stores floats
    table = read_table(path, na_values={"educ": [9]})
    assert table.seen.iloc[0] == pd.Timestamp("1961-01-01") and table.seen.isna().sum() == 1
    assert table.educ.dropna().tolist() == ["low", "high"]


def test_only_a_format_for_dates_makes_dates(saved):
    seen = saved(BASE.assign(seen=366), "dta", formats={"seen": "%tdDD/NN/CCYY"}).seen
    assert (seen == pd.Timestamp("1961-01-01")).all()
    assert_array_equal(saved(BASE, "xpt", formats={"x": "TIMEPT"}).x, BASE.x)


def test_an_impossible_date_in_r_parquet_and_excel(tmp_path):
    days = np.array([366, 99_000_000])
    write_r(
        tmp_path / "a.rds", {"y": (days * 1.0, {"a": "b"}), "seen": (days * 1.0, {"class": "Date"})}
    )
    seen = pa.array(days, pa.int32()).cast(pa.date32())
    parquet.write_table(pa.table({"y": days, "seen": seen}), tmp_path / "a.parquet")
    book = openpyxl.Workbook()
    for row in [["y", "seen"], *([day, day] for day in days.tolist())]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = "yyyy-mm-dd"
    book.save(tmp_path / "a.xlsx")
    for path in tmp_path.iterdir():
        assert_array_equal(read_table(path).y, days)


@pytest.mark.parametrize(
    ("suffix", "shown_as", "per_second"),
    [
        ("sav", "TIME10", 1),
        ("sav", "DTIME13", 1),
        ("dta", "%tcHH:MM:SS", 1000),
        ("xpt", "TIME8", 1),
    ],
)
def test_durations_keep_their_length(saved, suffix, shown_as, per_second):
    stay = BASE.x * 3 * 3600.0
    table = saved(BASE.assign(y=stay * per_second), suffix, formats={"y": shown_as})
    assert_array_equal(table.y.dt.total_seconds(), stay)
    assert same_as(fit(table), BASE.assign(y=stay))


@pytest.mark.parametrize("shown_as", ["[h]:mm:ss", "h:mm"])
def test_durations_in_a_workbook_and_in_text(tmp_path, saved, shown_as):
    book, hours = openpyxl.Workbook(), [6, 24, 36, 2000]
    book.active.append(["stay", "z"])
    for hour in hours:
        book.active.append([timedelta(hours=hour), 1])
        book.active.cell(book.active.max_row, 1).number_format = shown_as
    book.save(tmp_path / "a.xlsx")
    text = "stay,z\n" + "".join(f"{hour}:00:00,1\n" for hour in hours)
    with_days = pd.DataFrame({"stay": pd.to_timedelta(hours, unit="h"), "z": 1})
    for table in [read_table(tmp_path / "a.xlsx"), saved(text), saved(with_days)]:
        assert table.stay.tolist() == with_days.stay.tolist()
        assert '"stay" holds times or durations' in table.attrs["notes"][0]


def test_a_stored_study_keeps_its_labels_and_its_doubts(saved, tmp_path):
    frame = BASE.assign(x=cycle("NULL", "some"), site=cycle("01", "02", "03"))
    with pytest.warns(RmsensWarning, match="zeros in front"):
        study = fit(saved(frame, keep_default_na=False), ["x", "site"])
    save_study(study, tmp_path / "data.parquet")
    with pytest.warns(RmsensWarning, match="zeros in front"):
        again = Study(pd.read_parquet(tmp_path / "data.parquet"), **model_arguments(study))
    assert again.notes == study.notes and again.estimate == study.estimate


def test_the_examples_raise_no_doubt(fish):
    assert not fish.warnings
    assert not Study(rmsens.simulate(500), "y", "z", ["x"]).warnings


CELLS = ["a", "", " 1", '"b,c"', '"d""e"', '"f', 'g"', '"h\ni"', ' "j"']


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=3), min_size=1, max_size=4))
def test_cells_and_lines_agree_with_the_csv_module(rows):
    text = "".join(",".join(row) + "\r\n" for row in rows)
    reader = csv.reader(io.StringIO(text, newline=""), strict=True, skipinitialspace=True)
    try:
        expected = [(reader.line_num, ["".join(cell.split()) for cell in row]) for row in reader]
    except csv.Error:
        with pytest.raises(InputError, match="quotation mark"):
            read_text(TableFile(text.encode(), delimiter=","))
        return
    grid = read_text(TableFile(text.encode(), delimiter=","))
    cells = [["".join(cell.split()) for cell in row.dropna()] for _, row in grid.iterrows()]
    assert cells == [row for _, row in expected]
    assert grid.index[1:].tolist() == [end + 1 for end, _ in expected[:-1]]


def ods(rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table")
    )
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="Data">{rows}'
            "</table:table></office:document-content>",
        )
    return packed.getvalue()


CAPPED = """
import resource, sys, rmsens
from rmsens.inputs import files
for limit, most in [(resource.RLIMIT_DATA, 1_500_000_000), (resource.RLIMIT_CPU, 100)]:
    resource.setrlimit(limit, (most, most))
files.MAX_FILE_BYTES = 90_000_000
for path in sys.argv[1:]:
    try:
        print(rmsens.read_table(path).shape)
    except rmsens.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_small_files_that_would_be_huge_under_a_cap_on_memory_and_time(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(BASE), *BASE.to_numpy().tolist()]:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.0"  # no value
    book.save(tmp_path / "styled.xlsx")
    book.create_sheet("Scratch")["XFD1048576"] = "x"
    book.save(tmp_path / "elsewhere.xlsx")
    book.active["XFD1048576"] = "x"
    book.save(tmp_path / "stray.xlsx")
    del book["Scratch"]
    book.active["XFD1048576"], book.active["A1048576"] = None, "Entered by Ann"
    book.save(tmp_path / "near.xlsx")
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    (tmp_path / "stray.ods").write_bytes(
        ods(
            f"<table:table-row>{cell * 2}</table:table-row>"
            '<table:table-row table:number-rows-repeated="1048574"><table:table-cell/></table:table-row>'
            f'<table:table-row><table:table-cell table:number-columns-repeated="999"/>{cell}</table:table-row>'
        )
    )
    names = "".join(
        f'<table:table-cell office:value-type="string" office:string-value="{name}"/>'
        for name in "yz"
    )
    blanks = (
        '<table:table-row table:number-rows-repeated="1048574">'
        + '<table:table-cell table:number-columns-repeated="1024"/></table:table-row>'
    )
    (tmp_path / "good.ods").write_bytes(
        ods(
            f"<table:table-row>{names}</table:table-row><table:table-row>{cell * 2}</table:table-row>{blanks}"
        )
    )
    (tmp_path / "ragged.csv").write_text("y,z\n" + "1,0\n" * 15_000 + "," * 30_000 + "x\n")
    (tmp_path / "long.csv").write_text("y,z\n" + ",\n" * 20_000_001)
    (tmp_path / "spaces.txt").write_text("y z\n" + "1 0\n" * 20_000_001)
    (tmp_path / "mac.csv").write_bytes(b"y,z\r" + b",\r" * 20_000_001)
    (tmp_path / "wide.csv").write_text("y,z\n" + "1,0\n" * 300 + "," * 50_000_000)
    (tmp_path / "bomb.rds").write_bytes(bz2.compress(bytes(1_000_000)) * 2_000)
    parquet.write_table(pa.table({"y": pa.nulls(20_000_001)}), tmp_path / "long.parquet")
    expected = {
        "styled.xlsx": "(120, 3)",
        "elsewhere.xlsx": "(120, 3)",
        "near.xlsx": "(120, 3)",
        "good.ods": "(1, 2)",
        "stray.xlsx": "cell XFD1048576 of",
        "stray.ods": "cell ALL1048576 of",
        "ragged.csv": "line 15002",
        "long.csv": "over 20,000,000 rows",
        "spaces.txt": "over 20,000,000 rows",
        "mac.csv": "over 20,000,000 rows",
        "wide.csv": "over 32,767 columns",
        "bomb.rds": "over 90,000,000 bytes",
        "long.parquet": "over 20,000,000 rows",
    }
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *expected],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    for part, line in zip(expected.values(), done.stdout.splitlines(), strict=True):
        assert part in line
