"""Files as people save them give the clean table, or a message that names the cause."""

import csv
import gzip
import re
from datetime import date
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_array_equal
from rdata.conversion import ConverterFromPythonToR, to_r
from rdata.parser import RObjectType

from rmsens.core.errors import InputError
from rmsens.inputs import files
from rmsens.inputs.cells import as_labels
from rmsens.inputs.numerals import as_numbers
from rmsens.inputs.tables import read_table
from rmsens.inputs.times import looks_like_dates
from rmsens.weighting.study import Study

CLEAN = pd.DataFrame(
    {
        "gain": [1.5, -2.25, np.nan, 0.0, 12.125],
        "quit": [0, 1, 1, 0, 1],
        "income": [52300, 950, 1200, 48000, 7000],
        "town": pd.Series(["Zürich", "São Paulo", "Zürich", "Zürich", "Köln"], dtype=object),
        "drug": pd.Series(["None", "Statin", "None", "Statin", "None"], dtype=object),
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",")


def assert_clean(table):
    pd.testing.assert_frame_equal(table.reset_index(drop=True), CLEAN, check_dtype=False)
    assert table.index.name == "row"


def notes(table):
    return " ".join(table.attrs["notes"])


@pytest.fixture
def read(tmp_path):
    def read(content, name="study.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


def with_income(spec, separator=","):
    return CLEAN.assign(
        income=[spec.format(value).replace(",", separator) for value in CLEAN.income]
    )


SAVED = {
    **{name: CSV.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "gzip": gzip.compress(CSV.encode("utf-16")),
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "german": GERMAN,
    "declared delimiter": "sep=;\r\n" + GERMAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": with_income("{:,}").to_csv(index=False),
    "dollars": with_income("${:,.2f}").to_csv(index=False),
    "german thousands": with_income("{:,}", ".").to_csv(index=False, sep=";", decimal=","),
    "french thousands": with_income("{:,} €", "\u202f").to_csv(index=False, sep=";", decimal=","),
    "title": "Smoking, weight and income\n\n" + CSV,
    "padded title": "Study,,,,\nExported,2024,,,\n,,,,\n" + CSV,
    "group header": "Main,,Covariates,,\n" + CSV,
    "empty rows": CSV.replace("\n", "\n,,,,\n\n  \n"),
    "footer": CSV + "Total,3,109450,,\n\nSource: our survey\n",
    "spaces": CSV.replace(",", " ,\u00a0 "),
    "spaces and quotes": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL).replace(",", " , "),
    "label case": CSV.replace("Zürich", " ZU\u0308RICH", 1),
    "colour codes": CSV.replace("Zürich", "\x1b[31mZürich\x1b[0m", 1),
    "margins": "".join(f",{line},\n" for line in CSV.splitlines()),
    "trailing comma below the header": CSV.replace("\n", ",\n").replace(",\n", "\n", 1),
    "write.csv": CLEAN.to_csv(na_rep="NA", quoting=csv.QUOTE_NONNUMERIC),
    "write.table": CLEAN.to_csv(sep=" ", na_rep="NA", index_label=False),
    "stata's dot": CLEAN.to_csv(index=False, na_rep="."),
}


@pytest.mark.parametrize("how", SAVED)
def test_text_as_people_save_it(read, how):
    assert_clean(read(SAVED[how]))


@pytest.mark.parametrize(
    ("cell", "encoding"),
    [("✓", "utf-8"), ("–", "utf-8"), ("½", "utf-8"), ("–", "cp1252")],
)
def test_text_that_is_unlike_prose(read, cell, encoding):
    table = read(("y;a;b\n" + f"1;{cell};{cell}\n" * 30).encode(encoding))
    assert set(table.a) == {cell}


def test_clean_file_needs_no_notes_and_rows_are_lines(read):
    table = read(CSV)
    assert table.attrs == {"notes": []}
    assert table.index.tolist() == [2, 3, 4, 5, 6]
    table = read('y,remark\n1,"two\nlines"\n\n2,plain\n')
    assert table.index.tolist() == [2, 5]
    assert "from line 2" in notes(table) and "skipped: 4" in notes(table)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from(".,"))
def test_no_digit_is_lost(values, mark):
    text = [repr(value).replace(".", mark) for value in [0.5, *values]]
    assert as_numbers(pd.Series(text)).tolist() == [0.5, *values]


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "XPT": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "v8.xpt": pyreadstat.write_xport,
    "sas7bdat": pyreadstat.write_sas7bdat,
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "RData": lambda frame, path: rdata.write_rda(path, {"d": frame, "n": 5}, compression="xz"),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_binary_formats_whole_gzipped_and_cut_short(tmp_path, read, suffix):
    path = tmp_path / f"whole.{suffix}"
    WRITERS[suffix](CLEAN, path)
    assert_clean(read_table(path))
    raw = path.read_bytes()
    assert_clean(read(gzip.compress(raw), path.name + ".gz"))
    for kept in (10, len(raw) // 2, len(raw) - 70):
        with pytest.raises(InputError, match="cut short"):
            read(raw[:kept], path.name)


@pytest.mark.parametrize("suffix", WRITERS)
def test_dates_stay_dates(tmp_path, suffix):
    path = tmp_path / f"study.{suffix}"
    days = pd.to_datetime(["2024-02-01", "2024-03-09"])
    if suffix in ("rds", "RData"):
        write_r(path, {"seen": (np.array([19754.0, 19791.0]), {"class": "Date"})})
    else:
        WRITERS[suffix](pd.DataFrame({"y": [1, 2], "seen": days}), path)
    seen = read_table(path).seen
    assert looks_like_dates(seen) and pd.to_datetime(seen).tolist() == days.tolist()


def test_transport_file_cut_between_records(tmp_path, read):
    # Rows of 34 bytes, so that a cut between two 80-byte records falls inside a row.
    WRITERS["XPT"](pd.concat([CLEAN.drop(columns="drug")] * 10), path := tmp_path / "whole.xpt")
    assert len(read_table(path)) == 50
    with pytest.raises(InputError, match="last row is incomplete"):
        read(path.read_bytes()[:-160], "cut.xpt")


def test_workbook_rows_sheets_and_text_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in [[], ["Title"], ["y", "dose"], [1.234, 2], ["2,5", "none given"], ["NA", 3]]:
        book.active.append(row)
    book.create_sheet("Empty")
    book.save(path := tmp_path / "study.xlsx")
    table = read_table(path)
    assert table.y.dropna().to_dict() == {4: 1.234, 5: 2.5}
    with pytest.raises(InputError, match='"none given" in row 5'):
        as_numbers(table.dose)

    second = book.create_sheet("1")
    for row in [["a", "b"], [7, 8]]:
        second.append(row)
    book.save(path)
    assert list(read_table(path, sheet="1")) == list(read_table(path, sheet="3")) == ["a", "b"]
    assert list(read_table(path, sheet=1)) == ["y", "dose"]
    for sheet, cause in [(None, '"Sheet", "1". Choose'), ("Dat", "can be"), ("Empty", "is empty")]:
        with pytest.raises(InputError, match=cause):
            read_table(path, sheet=sheet)


CODES = pd.DataFrame({"quit": [0.0, 1, 1], "smoking": [3.0, 1, 3], "age": [41.0, 80, 99]})
LABELS = {
    "quit": {0: "kept on", 1: "quit"},
    "smoking": {1: "never", 2: "former", 3: "current"},
    "age": {80: "80 or older", 99: "refused"},
}


def write_r(path, columns):
    """Save a tibble whose columns are (values, R attributes)."""
    converter = ConverterFromPythonToR()

    def vector(values, attributes):
        built = converter.convert_to_r_object(values)
        built.attributes = converter.convert_to_r_attributes(attributes)
        built.info.attributes, built.info.object = True, "class" in attributes
        return built

    def tibble(_, __):
        rows = len(next(iter(columns.values()))[0])
        attributes = {
            "names": np.array(list(columns)),
            "class": np.array(["tbl_df", "tbl", "data.frame"]),
            "row.names": np.arange(1, rows + 1, dtype=np.int32),
        }
        return to_r.build_r_object(
            RObjectType.VEC,
            value=[vector(*column) for column in columns.values()],
            is_object=True,
            attributes=converter.convert_to_r_attributes(attributes),
        )

    converter.constructor_dict = {
        pd.Series: lambda named, _: vector(
            named.to_numpy(float), {"names": np.array(list(named.index))}
        )
    }
    rdata.write_rds(path, pd.DataFrame(), constructor_dict={pd.DataFrame: tibble})


@pytest.mark.parametrize("suffix", ["dta", "sav", "rds"])
def test_value_labels(tmp_path, suffix):
    path = tmp_path / f"study.{suffix}"
    if suffix == "rds":
        columns = {}
        for name, labels in LABELS.items():
            codes = pd.Series(list(labels), index=list(labels.values()))
            columns[name] = CODES[name].to_numpy(), {"labels": codes, "class": "haven_labelled"}
        write_r(path, columns)
    else:
        getattr(pyreadstat, f"write_{suffix}")(CODES, path, variable_value_labels=LABELS)
    table = read_table(path)
    assert table.quit.tolist() == [0, 1, 1]
    assert table.smoking.tolist() == ["current", "never", "current"]
    assert table.smoking.cat.categories.tolist() == ["never", "current"]
    assert_array_equal(table.age, [41, 80, np.nan])
    assert 'missing: 99 = "refused"' in notes(table)
    for name, code, label in [("quit", 0, "Kept on"), ("smoking", 1, "never")]:
        studies = [Study(table.assign(y=[1, 5, 2]), "y", name, treated=x) for x in (code, label)]
        assert studies[0].n_treated == studies[1].n_treated == 1


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt", "sas7bdat", "rds"])
def test_variable_labels(tmp_path, suffix):
    path, labels = tmp_path / f"study.{suffix}", {"age": "Age (years)"}
    if suffix == "rds":
        ages = CODES.age.to_numpy(), {"format.stata": "%9.0g", "label": labels["age"]}
        write_r(path, {"quit": (CODES.quit.to_numpy(), {"note": "none"}), "age": ages})
    else:
        write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
        write(CODES, path, column_labels=labels)
    assert read_table(path).attrs["column_labels"] == labels


def test_declared_missing_codes(tmp_path):
    pyreadstat.write_sav(CODES, tmp_path / "a.sav", missing_ranges={"age": [{"lo": 90, "hi": 99}]})
    stata = CODES.assign(age=[41.0, 80.0, "a"])
    pyreadstat.write_dta(stata, tmp_path / "a.dta", missing_user_values={"age": ["a"]})
    attributes = {"class": "haven_labelled", "na_values": 99.0}
    write_r(tmp_path / "a.rds", {"age": (CODES.age.to_numpy(), attributes)})
    for name in ["a.sav", "a.dta", "a.rds"]:
        assert_array_equal(read_table(tmp_path / name).age, [41, 80, np.nan])
    assert '"age"' in notes(read_table(tmp_path / "a.sav"))


def test_r_columns_that_are_not_what_they_store(tmp_path):
    columns = {
        "count": (np.array([7, 2**40]).view(float), {"class": "integer64"}),
        "scaled": (np.array([-1.0, 1.0]), {"dim": np.array([2, 1], dtype=np.int32)}),
        "at": (np.array([0.0, np.nan]), {"class": np.array(["POSIXct", "POSIXt"])}),
        "stay": (np.array([1.0, 2.5]), {"class": "difftime", "units": "weeks"}),
    }
    write_r(tmp_path / "a.rds", columns)
    table = read_table(tmp_path / "a.rds")
    assert table.stay.dt.days.tolist() == [7, 17] and table.attrs["units"] == {"stay": "weeks"}
    assert table["count"].tolist() == [7, 2**40] and table.scaled.tolist() == [-1, 1]
    assert looks_like_dates(table["at"])


def test_choosing_an_r_object(tmp_path):
    rdata.write_rda(path := tmp_path / "a.rda", {"raw": CODES, "clean": CLEAN})
    assert_clean(read_table(path, sheet="clean"))
    with pytest.raises(InputError, match="--sheet"):
        read_table(path)
    rdata.write_rda(path, {"n": 5})
    with pytest.raises(InputError, match="no data frame"):
        read_table(path)


def test_parquet_decimals_and_lists(tmp_path):
    frame = pd.DataFrame({"y": [Decimal("1.234"), None], "visits": [[1, 2], [3]]})
    frame.to_parquet(tmp_path / "a.parquet")
    assert_array_equal(read_table(tmp_path / "a.parquet").y, [1.234, np.nan])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "is empty"),
        ("\n ,\n", {}, "is empty"),
        ("\ufeff", {}, "is empty"),
        ("y,z\n", {}, "no rows of data"),
        ("1,0\n2,1\n", {}, "--header-row"),
        ("y,z,x\n1,0,3\n2,1\n3,1,4\n", {}, "line 3 has 2."),
        ("y,z,x\n1,0,3\n3,1,4\n2", {}, "line 4 has 1."),
        ("y,z,x\n1,0,3\n2,1,4,500\n3,1,4\n", {}, "line 3 has 4."),
        ('y,z\n1,"a\n2,b\n', {}, "line 2 has a quotation mark"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "zero byte"),
        (CSV.encode("utf-16")[:-1], {}, "damaged text"),
        (CSV.encode("cp1252"), {"encoding": "utf-8"}, "line 2 is not valid utf-8"),
        (CSV, {"name": "study.sas7bdat"}, "not a readable SAS file"),
        (b"**COMPRESSED** " * 6 + bytes(99), {"name": "study.xpt"}, "SAS CPORT file"),
        (b"LIB CONTROL " + bytes(99), {"name": "study.stc"}, "PROC CIMPORT"),
        (CSV, {"sheet": "a"}, "Leave out --sheet"),
        (CSV, {"header_row": 40}, "past the end"),
        (CSV, {"header_row": 0}, "header_row must be"),
        (CSV, {"encoding": "hex"}, "is unknown"),
        (CSV, {"delimiter": ";;"}, "one character"),
        (CSV, {"decimal": ";"}, "decimal must be"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_bad_files_name_the_cause(read, content, options, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(content, **options)


def test_bad_paths(tmp_path):
    for path, cause in [
        (tmp_path, "folder"),
        (tmp_path / "a", "no such file"),
        (CLEAN, "path must"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_table(path)


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_FILE_COLUMNS", "MAX_CELLS", "MAX_FILE_BYTES"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "rds", "parquet"])
def test_limits(tmp_path, monkeypatch, limit, suffix):
    WRITERS.get(suffix, pd.DataFrame.to_csv)(CLEAN, path := tmp_path / f"study.{suffix}")
    monkeypatch.setattr(files, limit, 4)
    with pytest.raises(InputError, match="over 4 "):
        read_table(path)


def test_limit_applies_to_the_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="over 1,000 bytes"):
        read(gzip.compress(b"1,0\n" * 10_000))


def test_options_settle_what_the_file_cannot(read):
    assert list(read("2019,2020\n1,2\n", header_row=1)) == ["2019", "2020"]
    assert list(read("y:z\n1:2\n", delimiter=":")) == ["y", "z"]
    assert read("y,town\n1,Łódź\n".encode("cp1250"), encoding="cp1250").town.tolist() == ["Łódź"]
    tabs = "y\tz\n1,234\t0\n950\t1\n"
    with pytest.raises(InputError, match=r'"1,234" in row 2.*--decimal'):
        as_numbers(read(tabs).y)
    assert read(tabs, decimal=".").y.tolist() == [1234, 950]
    assert read(tabs.replace(",", ".")).y.tolist() == [1.234, 950]


def test_a_last_row_of_data_is_not_taken_for_a_footer(read):
    assert len(read("rating,y\nAverage,1\nGood,2\nAverage,3\n")) == 3
    assert len(read("y,rating\n1,Good\n2,Poor\n,Average\n")) == 3
    assert len(read("rating,y\nGood,2\nGood,2\nPoor,1\nAverage,3\n")) == 4
    assert len(read("id,y,z\np1,1,0\np2,2,1\np3,,\n")) == 3


def test_missing_values_in_the_first_row_do_not_move_the_header(read):
    assert len(read("id,y,z\np1,NA,NA\np2,2,1\np3,3,0\n")) == 3
    assert list(read("id,,z,x\np1,a,0,1\np2,b,1,2\n")) == ["id", "column 2", "z", "x"]


def test_booleans(read):
    table = read("a,b,y\nTRUE,true,1\nFALSE,NA,2\nTrue,false,3\n")
    assert table.a.tolist() == [True, False, True]
    assert table.b.tolist() == [True, pd.NA, False]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_cells_of_frames_that_never_were_files(dtype):
    def column(*cells):
        return pd.Series(cells, dtype=dtype, index=["k"] * len(cells), name="x")

    assert_array_equal(as_numbers(column("1", None, " . ", "2e1")), [1, np.nan, np.nan, 20])
    assert as_numbers(column(None, None)).isna().all()
    assert as_numbers(column()).empty and as_labels(column()).empty
    assert as_labels(column(None, "NA")).isna().all()
    assert as_labels(column("a", "A ", "a", "None")).tolist() == ["a", "a", "a", "None"]
    assert not looks_like_dates(column(None))
    for cells in [
        ("1", "2", "3O"),
        ("1.5", "2.5", "3,5"),
        ("<LOD",) * 40 + tuple("0123456789") + ("11",),
    ]:
        with pytest.raises(InputError, match="holds numbers"):
            as_numbers(column(*cells))


def test_cells_of_mixed_types():
    assert_array_equal(as_numbers(pd.Series([True, None, False, pd.NA])), [1, np.nan, 0, np.nan])
    assert as_labels(pd.Series([1, "1", 1.0, "two"])).tolist() == ["1", "1", "1", "two"]
    assert as_numbers(pd.Series([date(2024, 2, 1)])) is None
