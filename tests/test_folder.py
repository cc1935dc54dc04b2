"""The report's folder: what it holds, what it must not, and making it again."""

import hashlib
import html
import json
import re
import shlex
import shutil
import zipfile
from pathlib import Path

import docx
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import papermill
import pypdf
import pytest
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from studies import made_up
from test_analysis import make_data, make_study, sketch_the_figures, skip_the_page, strict_json
from typer.testing import CliRunner
from typesetting import typeset

import rmsens
from rmsens.cli.commands import app
from rmsens.workflow.analyze import Listener, run_analysis

OUTCOME = "<img src=x onerror=alert(1)> $a^$"
TREATMENT = "__import__('os').mkdir('ran') \"{z}\""
COVARIATES = ["=1+1", r"50% R&D_\input{x}", "**größe** | [a](b), $\\nope$"]
LABEL = "</td><script>alert(2)</script>{{ 7*7 }}"
QUICK = {"lam": [1, 2], "n_jobs": 1, "progress": False}
BOUNDS = {"lam": 2, "delta": 0, "n_resamples": 0}


def names(folder):
    return {path.stem for path in folder.iterdir()}


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def readable(folder):
    """The text of each file, with the Word file unzipped and the words of each PDF."""
    for path in contents(folder):
        if path.suffix == ".docx":
            yield path, zipfile.ZipFile(folder / path).read("word/document.xml").decode()
        elif path.suffix == ".pdf":
            yield path, pypdf.PdfReader(folder / path).pages[0].extract_text()
        else:
            yield path, (folder / path).read_bytes().decode(errors="ignore")


def run(line):
    return CliRunner().invoke(app, shlex.split(line))


def cells_of(folder, **parameters):
    """Run the folder's notebook in this process, as papermill would, and return its variables."""
    variables = {}
    for cell in nbformat.read(folder / "analysis.ipynb", 4).cells:
        if cell.cell_type == "code":
            exec(cell.source, variables)
            variables |= parameters if "parameters" in cell.metadata.get("tags", ()) else {}
    plt.close("all")
    return variables


def results(analysis):
    stored = analysis if isinstance(analysis, dict) else analysis.to_dict()
    return {key: value for key, value in stored.items() if key != "data"}


@pytest.fixture
def no_figures(monkeypatch):
    skip_the_page(monkeypatch)


@pytest.fixture
def sketched(monkeypatch):
    sketch_the_figures(monkeypatch)


def hostile_data():
    data = make_data().set_axis([OUTCOME, TREATMENT, *COVARIATES[:2]], axis=1)
    data[TREATMENT] = np.where(data[TREATMENT], LABEL, "@rest")
    data[COVARIATES[2]] = np.resize(["$x", "<b>"], len(data))
    data["unused"] = "confidential"
    return data.set_axis(pd.Index([f"=MRN{i}" for i in range(len(data))], name="outcome"))


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """A report by both methods on a study in which every name and label looks like code."""
    study = rmsens.Study(hostile_data(), OUTCOME, TREATMENT, COVARIATES, treated=LABEL)
    out = tmp_path_factory.mktemp("report") / "a {folder}"
    options = {"delta": [0, 0.05], "method": "both", "inference": "analytic", "n_resamples": 400}
    with plt.rc_context({"text.usetex": True, "font.size": 30}):
        return rmsens.analyze(study, out=out, **options, **QUICK), out


def test_the_folder_holds_what_the_docs_say(hostile):
    analysis, out = hostile
    assert analysis.report == out / "analysis.html" and len(contents(out)) <= 45
    top = {"analysis.html", "analysis.ipynb", "analysis.json", "figures", "tables"}
    assert {path.name for path in out.iterdir()} == top | {
        "appendix.docx",
        "references.bib",
        ".rmsens-files.json",
    }
    shared = {"profile", "benchmarks", "balance", "overlap"}
    assert names(out / "figures") == shared | {"contour", "reweighting", "robustness_value"}
    assert names(out / "tables") == shared | {"tipping", "closeup", "curve", "grid"}
    assert strict_json((out / "analysis.json").read_bytes()) == analysis.to_dict()
    saved = pd.read_csv(out / "tables/grid.csv")
    pd.testing.assert_frame_equal(saved, analysis.tight.grid.table, rtol=1e-13)


def test_no_file_holds_an_identifier_a_value_or_the_authors_path(hostile):
    analysis, out = hostile
    values = [f"{value:.8f}"[:-1] for value in analysis.study.design.outcome]
    private = re.compile(
        "|".join(map(re.escape, ["MRN", "confidential", str(out.parent), *values]))
    )
    for path, text in readable(out):
        text = re.sub(r"base64,[^\"]*", "", text)
        assert path.suffix == ".png" or not private.search(text), path


@pytest.mark.filterwarnings("ignore::rmsens.DataWarning")
def test_no_note_names_a_row():
    data = make_data().rename(index="MRN{}".format)
    data.loc["MRN3", "y"] = data.loc["MRN5", "b"] = np.nan
    study = rmsens.Study(data, "y", "z", ["a"], missing="indicator", subset="b < 9")
    assert study.n == 148 and "MRN" not in rmsens.analyze(study, **BOUNDS).to_json()


def test_rows_and_data_are_there_when_asked_for_and_the_closing_message_says_so(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    data = made_up().rename(index="=MRN{}".format).assign(unused="confidential")
    data.days += np.random.default_rng(0).random(len(data)).round(7) / 10
    data.to_csv("study.csv")
    line = "analyze study.csv --outcome cause --event 1 --time days --horizon 1 --treatment z --covariates a"
    line += " --lam 2 --delta 0 --resamples 0 --out out"
    time, out = f"{data.days.min():.7f}".rstrip("0")[:-1], Path("out")

    assert "No file of the report holds a row" in run(line).stdout
    assert [path for path, text in readable(out) if time in text or "=MRN" in text] == []

    sketch_the_figures(monkeypatch)
    closing = " ".join(run(f"{line} --include-data --show-rows").stdout.split())
    assert "in data.parquet and the tables and figures of rows" in closing
    assert time in (out / "tables/survival.csv").read_text()
    row = pd.read_csv(out / "tables/moved.csv").iloc[0, 0]
    assert row.startswith("'=MRN") and row[1:] in (out / "analysis.html").read_text("utf-8")
    assert list(pd.read_parquet(out / "data.parquet")) == ["cause", "z", "a", "days"]
    assert not (out / "kept-1").exists()


def test_a_report_leaves_the_callers_figures_and_folder_alone(tmp_path):
    before = Path.cwd(), plt.get_fignums(), dict(plt.rcParams)
    analysis = rmsens.analyze(
        make_study(covariates=[]), lam=[1, np.inf], n_resamples=0, out=tmp_path
    )
    assert (Path.cwd(), plt.get_fignums(), dict(plt.rcParams)) == before
    assert names(tmp_path / "figures") == {"profile", "reweighting", "overlap"}
    stored = strict_json((tmp_path / "analysis.json").read_bytes())
    assert stored["curve"] is stored["grid"][0]["ci_lower"] is stored["settings"]["seed"] is None
    assert stored["settings"]["lam"] == [1, "Infinity"]
    assert results(rmsens.rerun(tmp_path, data=make_data())) == results(analysis)


def test_names_stay_text_in_spreadsheets_and_latex(hostile):
    tables = hostile[1] / "tables"
    for path in tables.glob("*.csv"):
        for cell in pd.read_csv(path, header=None, dtype=str).fillna("").to_numpy().ravel():
            assert not re.match(r"[=@+]|-\D", cell), path.name
    assert "'=1+1" in pd.read_csv(tables / "balance.csv").column.tolist()
    latex = (tables / "benchmarks.tex").read_text(encoding="utf-8")
    unbroken = re.sub(r"\\allowbreak\{\}| ", "", latex)  # a long name takes several lines
    assert r"50\%R\&D\_\textbackslash{}input\{x\}" in unbroken and r"\nope" not in unbroken


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_reads_offline(hostile, browser, width):
    analysis, _ = hostile
    page, requests = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(analysis.report.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    tipping = analysis.tight.tipping
    points = [f"Λ = {tipping.factor_limit:g}", f"δ = {100 * tipping.share_limit:g}%"]
    assert page.locator("h1 + .headline dt").all_inner_texts() == [
        f"{analysis.study.estimate:.2f}",
        *points,
    ]
    text = page.inner_text("main")
    assert all(name in text for name in [OUTCOME, TREATMENT, LABEL, *COVARIATES])
    assert r"\Lambda" not in text and page.locator("mfrac").first.bounding_box()["height"] > 20
    assert page.locator("script, .warning").count() == 0
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 7
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_every_figure_and_table_is_numbered_and_word_has_the_main_ones(hostile, browser):
    analysis, out = hostile
    page = browser.new_page(offline=True)
    page.goto(analysis.report.as_uri())
    word = docx.Document(str(out / "appendix.docx"))
    for kind, tag, saved in [
        ("Figure", "img", word.inline_shapes),
        ("Table", "table", word.tables),
    ]:
        on_page = page.locator(f"figure:has({tag}) figcaption").all_text_contents()
        in_word = [one.text for one in word.paragraphs if re.match(rf"{kind} \d", one.text)]
        for captions in (on_page, in_word):
            assert [one.split(".")[0] for one in captions] == [
                f"{kind} {i + 1}" for i in range(len(captions))
            ]
        assert 1 < len(saved) == len(in_word) < len(on_page)
        assert {one.partition(".")[2] for one in in_word} < {
            one.partition(".")[2] for one in on_page
        }
    assert len({*page.evaluate("[...document.images].map(image => image.alt)")} - {""}) == 7
    tables = [
        one.locator("th, td").all_text_contents() for one in page.locator("figure table").all()
    ]
    for table in word.tables:
        assert [cell.text for row in table.rows for cell in row.cells] in tables
    assert "@article{cui2025," in (out / "references.bib").read_text(encoding="utf-8")


def test_every_latex_table_fits_a_default_article(hostile, tmp_path):
    tables = [path.read_text(encoding="utf-8") for path in (hostile[1] / "tables").glob("*.tex")]
    assert len(tables) >= 7 and "Overfull \\hbox" not in typeset(tmp_path, "\n\n".join(tables))


def test_no_interval_wraps_in_word(hostile):
    word = docx.Document(str(hostile[1] / "appendix.docx"))
    section, intervals = word.sections[0], 0
    for table in word.tables:
        room = section.page_width - section.left_margin - section.right_margin
        assert sum(column.width for column in table.columns) <= room + 1000
        for cell in (cell for row in table.rows for cell in row.cells):
            if re.fullmatch(r"\S+ to \S+", cell.text):
                font = FontProperties(
                    family="STIXGeneral", size=cell.paragraphs[0].runs[0].font.size.pt
                )
                width = text_to_path.get_text_width_height_descent(cell.text, font, False)[0]
                assert (
                    width <= cell.width.pt - 10.8
                )  # STIX has the widths of Times, and Word pads a cell
                intervals += 1
    assert intervals >= 16


def test_each_caption_stands_alone_and_speaks_in_words(hostile):
    captions = re.findall(r"<figcaption>(.*?)</figcaption>", hostile[0].report.read_text("utf-8"))
    assert len(captions) == 14
    for caption in map(html.unescape, captions):
        assert not re.search(r"\b(lam|delta)\b|\w_\w", caption.replace(TREATMENT, ""))
        if "Hidden confounding needed" not in caption:  # it stands beside the verdict
            assert TREATMENT in caption and (OUTCOME in caption or "controls" in caption)


def test_every_figure_of_one_method_follows_the_leading_one(hostile):
    page = hostile[0].report.read_text(encoding="utf-8")
    captions = re.findall(r"<figcaption>(.*?)</figcaption>", page)
    for words in (
        "confidence limit nearer",
        "as benchmarks",
        "needed to lose",
        "worst case reweights",
    ):
        (caption,) = (one for one in captions if words in one)
        assert "the tight method" in caption and "Cui" not in caption


def test_the_first_screen_has_the_figure_and_nothing_is_cut_off_on_paper(hostile, browser):
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.goto(hostile[0].report.as_uri())
    for part in ("#figure-1", ".facts"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] < 800
    assert page.locator(".headline figure").count() == 1
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 658, "height": 980})  # A4, less its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 658
    assert b"file:" not in page.pdf()  # a link would give away the author's path


def test_a_one_sided_report_on_the_treated_has_no_curve_or_map(tmp_path, sketched):
    study = make_study(estimand="att")
    page = rmsens.analyze(study, alternative="greater", out=tmp_path, **QUICK).report
    assert "one-sided 95% confidence interval: at least" in page.read_text("utf-8")
    assert not {"curve", "contour"} & (names(tmp_path / "tables") | names(tmp_path / "figures"))


def test_a_report_with_infinite_limits_claims_nothing(tmp_path, sketched):
    rare = make_data().assign(z=lambda frame: frame.index < 2)
    options = QUICK | {"delta": 0, "n_resamples": 200, "out": tmp_path}
    with pytest.warns(rmsens.RmsensWarning, match="count as infinite|too few for the bootstrap"):
        analysis = rmsens.analyze(rmsens.Study(rare, "y", "z"), **options)
    page = analysis.report.read_text("utf-8")
    assert analysis.significant is False and "curve" not in names(tmp_path / "tables")
    assert "too many bootstrap resamples failed" in page and "The result is not significant" in page
    word = " ".join(one.text for one in docx.Document(str(tmp_path / "appendix.docx")).paragraphs)
    assert not re.search(r"\w=|\w_\w|--\w|\blam\b", word)


def test_a_warning_in_word_keeps_the_name_of_a_column(tmp_path, sketched):
    data = make_data().rename(columns={"a": "delta"})
    data.loc[:4, "delta"] = -999
    with pytest.warns(rmsens.RmsensWarning, match='"delta"'):
        rmsens.analyze(rmsens.Study(data, "y", "z", ["delta"]), out=tmp_path, **BOUNDS)
    word = " ".join(one.text for one in docx.Document(str(tmp_path / "appendix.docx")).paragraphs)
    assert '"delta" is' in word and '"δ"' not in word


def test_a_failed_run_leaves_no_folder(tmp_path):
    with pytest.raises(rmsens.InputError, match="lam must be at least 1"):
        rmsens.analyze(make_study(), lam=0.5, out=tmp_path / "new" / "report")
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("no_figures")
class TestWritingAgain:
    def test_the_same_study_replaces_its_report_and_leaves_nothing_stale(self, hostile, tmp_path):
        out = shutil.copytree(hostile[1], tmp_path / "out")
        (out / "figures/mine.png").write_text("mine")
        rmsens.analyze(hostile[0].study, out=out, **BOUNDS)
        assert names(out) == {"analysis", ".rmsens-files", "figures"}
        assert names(out / "figures") == {"mine"}

    @pytest.mark.parametrize("other", [{"effect": 2}, {"covariates": ["a"]}])
    def test_another_study_keeps_the_earlier_report_whole(self, other, tmp_path):
        first = rmsens.analyze(make_study(), out=tmp_path, include_data=True, **BOUNDS)
        before = contents(tmp_path)
        with pytest.warns(rmsens.RmsensWarning, match="kept-1"):
            rmsens.analyze(make_study(**other), out=tmp_path, **BOUNDS)
        assert contents(tmp_path / "kept-1") == before and not (tmp_path / "data.parquet").exists()
        assert results(rmsens.rerun(tmp_path / "kept-1")) == results(first)

    def test_a_report_that_is_finished_in_the_meantime_is_kept(self, tmp_path):
        def other_run(_):
            rmsens.analyze(make_study(effect=2), out=tmp_path, **BOUNDS)

        rmsens.analyze(make_study(), out=tmp_path, **BOUNDS)
        with pytest.warns(rmsens.RmsensWarning, match="kept-"):
            run_analysis(make_study(), BOUNDS | {"out": tmp_path}, None, Listener(other_run))
        kept = json.loads((tmp_path / "kept-2/analysis.json").read_bytes())
        assert kept["estimate"] == pytest.approx(make_study(effect=2).estimate)

    @pytest.mark.parametrize("text", ['{"data": [1, 2]}', "[1, 2]", "not JSON"])
    def test_the_users_own_analysis_json_is_set_aside(self, text, tmp_path):
        (tmp_path / "analysis.json").write_text(text)
        with pytest.warns(rmsens.RmsensWarning, match="kept-1"):
            rmsens.analyze(make_study(), out=tmp_path, **BOUNDS)
        assert (tmp_path / "kept-1/analysis.json").read_text() == text

    def test_the_folders_own_data_are_not_lost_by_analysing_them(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        rmsens.analyze(make_study(), out="out", include_data=True, **BOUNDS)
        done = run(
            "analyze out/data.parquet --outcome y --treatment z --covariates a,b --resamples 0 --out out"
        )
        assert "in data.parquet" in " ".join(done.stdout.split())
        assert pd.read_parquet("out/data.parquet").y.tolist() == make_data().y.tolist()


@pytest.mark.usefixtures("no_figures")
class TestFindingTheData:
    LINE = "analyze study.txt --outcome y --treatment z --covariates a,b --na-values=-9 --na-values b=99"
    LINE += " --missing drop --decimal , --lam 1.5 --delta 0.02 --out report --json"

    @pytest.fixture
    def stored(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        data = make_data()
        data.loc[3, "a"], data.loc[5, "b"] = -9, 99
        data.to_csv("study.txt", sep=";", decimal=",", index=False)
        stored = json.loads(run(self.LINE).stdout)
        assert stored["n_dropped"] == 2
        assert (
            stored["data"]["sha256"] == hashlib.sha256(Path("study.txt").read_bytes()).hexdigest()
        )
        return stored

    def test_papermill_reads_the_file_again(self, stored):
        nbformat.validate(notebook := nbformat.read("report/analysis.ipynb", 4))
        code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
        assert set(re.findall(r"rmsens\.(\w+)", code)) <= set(rmsens.__all__)
        notebook.cells.append(nbformat.v4.new_code_cell("print(analysis.to_json())"))
        done = papermill.execute_notebook(
            notebook, None, {"lam": [1.5]}, cwd="report", progress_bar=False
        )
        printed = "".join(output.text for output in done.cells[-1].outputs)
        assert results(json.loads(printed)) == results(stored)

    def test_rerun_reads_the_file_again_and_changes_nothing(self, stored):
        before = contents(Path("report"))
        assert json.loads(run("rerun report --out again --json").stdout) == stored
        for inside in ("report", "report/new", "again/../report"):
            assert run(f"rerun report --out {inside}").exit_code == 2
        assert contents(Path("report")) == before

    def test_a_kept_report_still_finds_its_file(self, stored):
        assert (
            "kept-1"
            in run(
                f"{self.LINE} --estimand att --delta 0 --resamples 0".replace("0.02", "0")
            ).stderr
        )
        assert results(json.loads(run("rerun report/kept-1 --json").stdout)) == results(stored)

    def test_a_changed_or_missing_file_is_refused_until_the_same_data_are_given(
        self, stored, monkeypatch
    ):
        text = Path("study.txt").read_text()
        Path("saved again.txt").write_text(text + "\n")
        Path("study.txt").write_text(text.rsplit("\n", 2)[0])
        assert "has changed" in run("rerun report").stderr
        assert "not the report's data" in run("rerun report --data study.txt").stderr
        again = json.loads(run("rerun report --data 'saved again.txt' --json").stdout)
        assert results(again) == results(stored)
        with monkeypatch.context() as inside, pytest.raises(ValueError, match="not the file"):
            inside.chdir("report")
            cells_of(Path())
        Path("study.txt").unlink()
        done = run("rerun report")
        assert done.exit_code == 2 and "--data" in done.stderr

    def test_a_data_frames_notebook_asks_for_a_file(self, tmp_path):
        study = rmsens.Study(hostile_data(), OUTCOME, TREATMENT, COVARIATES, treated=LABEL)
        analysis = rmsens.analyze(study, out=tmp_path / "out", **BOUNDS)
        with pytest.raises(ValueError, match="Set data_file"):
            cells_of(tmp_path / "out")
        hostile_data().to_parquet(file := tmp_path / "mine.parquet")
        assert cells_of(tmp_path / "out", data_file=file)["analysis"].grid.table.equals(
            analysis.grid.table
        )

    def test_an_examples_notebook_loads_it(self, nhefs, tmp_path):
        analysis = rmsens.analyze(nhefs, out=tmp_path, **BOUNDS)
        assert (
            results(cells_of(tmp_path)["analysis"])
            == results(rmsens.rerun(tmp_path))
            == results(analysis)
        )

    def test_stored_data_serve_a_survey_made_from_arrays(self, tmp_path, monkeypatch):
        row = np.arange(300)
        data = make_data(n=300).assign(w=1 + row % 4, psu=row // 10 % 3, stratum=row // 30)
        data = data.assign(y=np.where(data.y > 1, "Dead", "Alive"), b=data.b.where(row % 11 > 0))
        design = {"weights": "w", "clusters": "psu", "strata": "stratum", "subset": row >= 10}
        model = {
            "effect": "ratio",
            "event": "Dead",
            "missing": "indicator",
            "labels": {"y": "Death"},
        }
        study = rmsens.Study(data, "y", "z", ["a", "b"], estimand="att", **design, **model)
        stored = rmsens.analyze(study, out=tmp_path, include_data=True, **QUICK).to_dict()
        assert stored["sampling"] == {
            "n_strata": 10,
            "n_clusters": 30,
            "df": 19,
        }  # one cluster is empty
        assert (stored["effect"], stored["n_outside"], stored["settings"]["null"]) == (
            "ratio",
            10,
            1,
        )
        monkeypatch.chdir(tmp_path)
        assert (
            results(cells_of(tmp_path)["analysis"])
            == results(rmsens.rerun(tmp_path))
            == results(stored)
        )
