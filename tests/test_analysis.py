"""The whole analysis, and the report that it leaves."""

import json
import re
import shutil
from functools import partial
from pathlib import Path

import docx
import nbformat
import numpy as np
import pandas as pd
import pytest
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from nbformat import v4
from typesetting import typeset

import rmsens
from rmsens.analysis.analysis import views_of
from rmsens.analysis.settings import MethodRun
from rmsens.export import runner
from rmsens.export.archive import model_arguments, save_study
from rmsens.export.staging import staged
from rmsens.inference.breakdown import FACTORS, SHARES
from rmsens.manuscript import notebook
from rmsens.manuscript.contents import CONTENTS
from rmsens.manuscript.paragraphs import methods_paragraph

OUTCOME = "<img src=x onerror=alert(1)> $a^$"
TREATMENT = "__import__('os').mkdir('ran') \"{z}\""
COVARIATES = ["=1+1", r"50% R&D_\input{x}", "**größe** | [a](b), $\\nope$"]
LABEL = "</td><script>alert(2)</script>"
QUICK = {"lam": [1, 2], "n_resamples": 200, "rng": 0, "n_jobs": 1, "progress": False}


def make_data(effect=1.5, n=150):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(n, 2)), rng.random(n) < 0.5
    y = effect * z + x[:, 0] + rng.normal(size=n)
    return pd.DataFrame({"y": y, "z": z, "a": x[:, 0], "b": x[:, 1]})


def make_study(effect=1.5, covariates=("a", "b"), **options):
    return rmsens.Study(make_data(effect), "y", "z", covariates, **options)


def strict_json(text):
    return json.loads(text, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def names(folder):
    return {path.stem for path in folder.iterdir()}


@pytest.fixture
def present(tmp_path, monkeypatch):
    """Show an analysis's whole report in this process, with all solving forbidden, and return its text."""

    def shown_text(analysis, sections=None, **parameters):
        results, shown = notebook.Results(analysis, views_of(analysis), **parameters), []
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(notebook, "display", shown.append)
        monkeypatch.setattr(MethodRun, "__call__", lambda *_, **__: pytest.fail("it computed"))
        report = notebook.Report(results)
        for section in sections or dict.fromkeys(part.section for part in CONTENTS):
            report.show(section)
        report.write_files()
        return "\n".join(map(repr, shown))

    return shown_text


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """A report on a study in which every name and label looks like code."""
    data = make_data().set_axis([OUTCOME, TREATMENT, *COVARIATES[:2]], axis=1)
    data[TREATMENT] = np.where(data[TREATMENT], LABEL, "@rest")
    data[COVARIATES[2]] = np.resize(["$x", "<b>"], len(data))
    data["unused"] = "confidential"
    data.index = pd.Index([f"=A{i}" for i in range(len(data))], name="outcome")
    study = rmsens.Study(data, OUTCOME, TREATMENT, COVARIATES, treated=LABEL)
    out = tmp_path_factory.mktemp("report") / "a {folder}"
    return rmsens.analyze(study, delta=[0, 0.05], out=out, **QUICK), out


def test_each_part_equals_the_separate_call():
    study, shared = make_study(), {"n_resamples": 200, "rng": 3, "confidence_level": 0.9}
    shared |= {"scope": "population", "narrow": True, "alternative": "greater"}
    analysis = rmsens.analyze(study, lam=2, delta=0.02, zeta=0.02, null=0.5, **shared)
    grid = rmsens.sensitivity_grid(study, 2, 0.02, zeta=0.02, **shared)
    benchmarks = rmsens.covariate_benchmarks(study, null=0.5, **shared)
    pd.testing.assert_frame_equal(analysis.grid.table, grid.table)
    pd.testing.assert_frame_equal(analysis.curve.table, benchmarks.curve.table)
    pd.testing.assert_frame_equal(analysis.benchmarks.verdicts, benchmarks.verdicts)
    assert "If the effect were at most 0.5, then with 90% confidence" in analysis.sentence
    assert strict_json(analysis.to_json())["grid"][0]["ci_upper"] == "Infinity"
    tight = rmsens.sensitivity_grid(study, 2, 0.02, method="tight", **shared)
    pd.testing.assert_frame_equal(analysis.tight.grid.table, tight.table)
    stored = analysis.to_dict()
    assert (stored["method"], stored["tight"]["method"]) == ("paper", "tight")
    assert stored["tight"]["grid"][0]["ci_lower"] == tight.table.ci_lower[0]
    assert stored["leading"] == stored["tight"] and analysis.leading is analysis.tight
    del shared["scope"], shared["narrow"]
    assert stored["e_value"]["limit"] == rmsens.e_value(study, null=0.5, **shared).limit


@pytest.mark.parametrize("method", ["paper", "tight"])
def test_a_named_method_stands_alone_and_takes_its_options(method):
    study, shared = make_study(estimand="ate"), {"n_resamples": 200, "rng": 0, "method": method}
    shared |= {"xi": 1.2, "bias_correction": False}
    analysis = rmsens.analyze(study, lam=2, **shared)
    assert analysis.tight is None and analysis.method == analysis.worst_case()[0].method == method
    assert analysis.grid.table.ci_lower[0] == rmsens.confidence_interval(study, 2, **shared).lower
    assert analysis.curve.table.equals(rmsens.robustness_curve(study, **shared).table)
    assert analysis.to_dict()["tipping"][0]["delta"] is None


def test_each_tipping_point_is_the_last_value_that_holds(hostile):
    for found in (hostile[0], hostile[0].tight):
        at, study, method = found.tipping, found.study, found.method
        draws = found.interval.resamples
        interval = partial(rmsens.confidence_interval, study, resamples=draws, method=method)
        for find, lam, delta in [
            (interval, at.factor_limit, at.share_limit),
            (partial(rmsens.bounds, study, method=method), at.factor_bound, at.share_bound),
        ]:
            assert find(lam, 0).lower > 0 >= find(FACTORS[lam < FACTORS][0], 0).lower
            assert find(1, delta).lower > 0 >= find(1, SHARES[delta < SHARES][0]).lower


def test_a_finding_that_no_factor_undoes_says_so():
    apart = rmsens.Study(make_data(effect=100), "y", "z")
    analysis = rmsens.analyze(apart, delta=0, method="paper", **QUICK)
    assert analysis.tipping.factor_limit == analysis.tipping.share_bound == np.inf
    assert (
        "by any factor" in analysis.conclusion["tipping"] and "With more" not in analysis.sentence
    )
    assert analysis.closeup()["paper"].table.ci_lower.min() > 0


def test_a_limit_is_never_rounded_onto_the_null():
    study, options = make_study(estimand="att"), {"n_resamples": 200, "rng": 0}
    lower = rmsens.confidence_interval(study, **options).lower
    null = np.floor(lower * 1e4) / 1e4
    finding = rmsens.analyze(study, lam=1, null=null, **options).conclusion["finding"]
    assert float(re.search(r"interval (\S+) to", finding)[1]) > null


def test_a_survey_report_runs_again_with_the_same_numbers(tmp_path):
    row = np.arange(300)
    data = make_data(n=300).assign(w=1 + row % 4, psu=row // 10 % 3, stratum=row // 30)
    data = data.assign(y=np.where(data.y > 1, "Dead", "Alive"), b=data.b.where(row % 11 > 0))
    design = {"weights": "w", "clusters": "psu", "strata": "stratum", "subset": row >= 10}
    model = {"effect": "ratio", "event": "Dead", "missing": "indicator", "labels": {"y": "Death"}}
    study = rmsens.Study(data, "y", "z", ["a", "b"], estimand="att", **design, **model)
    analysis = rmsens.analyze(study, out=tmp_path, **QUICK)
    stored = analysis.to_dict()
    assert (stored["method"], stored["tight"], stored["settings"]["null"]) == ("tight", None, 1)
    assert stored["sampling"] == {
        "n_strata": 10,
        "n_clusters": 30,
        "df": 19,
    }  # one cluster is empty
    assert (stored["effect"], stored["n_outside"], stored["n_dropped"]) == ("ratio", 10, 0)
    assert "Death = Dead" in analysis.sentence and "a risk ratio of" in analysis.sentence
    assert "cannot rule out that the treatment has no effect" in analysis.sentence
    (tmp_path / "analysis.json").unlink()
    runner._execute(nbformat.read(tmp_path / "analysis.ipynb", 4), {}, tmp_path, False)
    assert strict_json((tmp_path / "analysis.json").read_bytes()) == stored


def test_a_drawn_seed_is_stored_and_repeats_the_run():
    study, options = make_study(), {"lam": 2, "delta": 0, "n_resamples": 100, "method": "paper"}
    first = rmsens.analyze(study, **options)
    assert str(first.settings["seed"]) in repr(first)
    assert rmsens.analyze(study, rng=first.settings["seed"], **options).to_json() == first.to_json()


def test_an_unseeded_analysis_leads_with_closed_form_limits_and_can_be_repeated(
    tmp_path, monkeypatch
):
    study, options = make_study(estimand="att"), {"lam": 2, "n_jobs": 1, "progress": False}
    first = rmsens.analyze(study, **options)
    stored, direct = first.to_dict(), rmsens.confidence_interval(study, 2, inference="analytic")
    assert (stored["inference"], stored["leading"]["inference"]) == ("bootstrap", "analytic")
    assert stored["leading"]["grid"][0]["ci_lower"] == pytest.approx(direct.lower)
    assert "closed-form" in methods_paragraph(first) and "1,000 percentile" in methods_paragraph(
        first
    )
    monkeypatch.chdir(tmp_path)
    save_study(study, tmp_path / "data.parquet")
    parameters = {"data_file": "data.parquet", "model": model_arguments(study), "n_jobs": 1}
    assert notebook.open_report(parameters | first.settings).analysis.to_dict() == stored
    alone = rmsens.analyze(study, inference="analytic", **options)
    assert (alone.method, alone.tight, alone.settings["seed"]) == ("tight", None, None)


def test_a_negative_effect_mirrors_a_positive_one():
    data = make_data().assign(minus=lambda frame: -frame.y)
    up, down = (
        rmsens.analyze(rmsens.Study(data, y, "z", ["a"]), delta=0, **QUICK) for y in ("y", "minus")
    )
    assert up.tipping_table.equals(down.tipping_table)
    for name in ("tipping", "curve", "e_value", "tight"):
        assert up.conclusion[name] == down.conclusion[name]
    assert "was higher with z = 1" in up.sentence and "was lower with z = 1" in down.sentence
    assert (up.worst_case()[1], down.worst_case()[1]) == ("lower", "upper")


def test_a_warning_is_given_once_and_kept():
    with pytest.warns(rmsens.RmsensWarning, match="too few") as caught:
        analysis = rmsens.analyze(make_study(), lam=1, delta=0, n_resamples=20, rng=0)
    assert len(caught) == 1 and str(caught[0].message) in analysis.to_dict()["notes"]


def test_every_warning_about_the_study_reaches_the_analysis():
    data = make_data().assign(fate=lambda d: 1 + (d.y > 0), ward=lambda d: d.z & (d.a > 1))
    with pytest.warns(rmsens.RmsensWarning) as caught:
        study = rmsens.Study(data, "fate", "z", "ward + I(b < 99)")
    stored = rmsens.analyze(study, lam=1, delta=0, n_resamples=0).to_dict()
    ours = [str(one.message) for one in caught if issubclass(one.category, rmsens.RmsensWarning)]
    assert stored["warnings"] == ours
    for words in ("same in every row", "predicted perfectly", "values 1 and 2"):
        assert [words in note for note in stored["notes"]].count(True) == 1


def test_the_conclusion_says_when_its_limits_are_in_doubt():
    options = QUICK | {"lam": 1, "delta": 0, "method": "paper"}
    skewed = rmsens.Study(make_data(0).assign(y=lambda d: np.exp(3 * d.a)), "y", "z")
    with pytest.warns(rmsens.RmsensWarning, match="too skewed"):
        assert (
            rmsens.analyze(skewed, **options)
            .conclusion["finding"]
            .endswith("narrow for these data.")
        )
    assert "too narrow" not in rmsens.analyze(make_study(0), **options).sentence


def test_the_folder_holds_what_the_docs_say(hostile):
    analysis, out = hostile
    assert analysis.report == out / "analysis.html"
    top = {"analysis.html", "analysis.ipynb", "analysis.json", "data.parquet", "figures", "tables"}
    top |= {"appendix.docx", "references.bib", ".rmsens-files.json"}
    assert {path.name for path in out.iterdir()} == top
    shared = {"grid", "contour", "curve", "benchmarks", "worst_case", "balance", "overlap", "sizes"}
    shared |= {"profile", "closeup", "contour_tight", "benchmarks_tight", "worst_case_tight"}
    assert names(out / "figures") == shared | {"reweighting"}
    tight = {f"{name}_tight" for name in ("grid", "curve", "benchmark_curves", "moved")}
    others = {"benchmark_curves", "omitted", "settings", "tipping", "moved"}
    assert names(out / "tables") == shared | tight | others
    assert strict_json((out / "analysis.json").read_bytes()) == analysis.to_dict()
    saved = pd.read_csv(out / "tables/grid.csv")
    pd.testing.assert_frame_equal(saved, analysis.grid.table, rtol=1e-13)
    assert "unused" not in pd.read_parquet(out / "data.parquet")
    assert str(out.parent) not in (out / "analysis.ipynb").read_text(encoding="utf-8")


def test_names_stay_text_in_spreadsheets_and_latex(hostile):
    tables = hostile[1] / "tables"
    for path in tables.glob("*.csv"):
        for cell in pd.read_csv(path, header=None, dtype=str).fillna("").to_numpy().ravel():
            assert not re.match(r"[=@+]|-\D", cell), path.name
    assert pd.read_csv(tables / "worst_case.csv").iloc[7, 0] == "'=A7"
    latex = (tables / "benchmarks.tex").read_text(encoding="utf-8")
    assert r"50\% R\&D\_\textbackslash{}input\{x\}" in latex and r"\nope" not in latex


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
    assert "open_report" not in text and "open_report" in page.text_content("main")
    assert r"\Lambda" not in text and page.locator("mfrac").first.bounding_box()["height"] > 20
    assert page.locator("script, .warning").count() == 0
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 10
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
    assert len({*page.evaluate("[...document.images].map(image => image.alt)")} - {""}) == 10
    tables = [
        one.locator("th, td").all_text_contents() for one in page.locator("figure table").all()
    ]
    for table in word.tables:
        assert [cell.text for row in table.rows for cell in row.cells] in tables
    assert "@article{cui2025," in (out / "references.bib").read_text(encoding="utf-8")


def test_every_latex_table_fits_a_default_article(hostile, tmp_path):
    tables = [path.read_text(encoding="utf-8") for path in (hostile[1] / "tables").glob("*.tex")]
    assert len(tables) >= 12 and "Overfull \\hbox" not in typeset(tmp_path, "\n\n".join(tables))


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


def test_the_page_and_word_show_no_rows_unless_asked(hostile, present):
    analysis, out = hostile
    row = pd.read_csv(out / "tables/moved_tight.csv").iloc[0, 0].lstrip("'")
    word = docx.Document(str(out / "appendix.docx")).element.xml
    for text in (
        word,
        *((out / f"analysis.{kind}").read_text("utf-8") for kind in ("html", "ipynb")),
    ):
        assert row not in text and "Each mark is one unit" not in text
    asked = present(analysis, ["worst_case"], show_rows=True)
    assert row in asked and "Each mark is one unit" in asked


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


def test_the_published_method_leads_where_a_few_units_carry_an_average_effect():
    data = make_data(n=300).assign(
        z=lambda d: 3 * d.a + np.random.default_rng(1).logistic(size=300) > 0
    )
    data["y"] += 8 * data.z
    analysis = rmsens.analyze(rmsens.Study(data, "y", "z", ["a"], estimand="ate"), **QUICK)
    assert analysis.leading is analysis and analysis.to_dict()["leading"]["method"] == "paper"
    assert "does not lead here" in analysis.conclusion["tight"]
    mixed = rmsens.analyze(analysis.study, inference="analytic", **QUICK)
    wider, narrower = (one.grid.table.ci_lower[1] for one in mixed.by_method)
    assert wider < narrower
    assert f"interval {mixed.leading.interval.lower:.2f} to" in mixed.conclusion["finding"]


@pytest.mark.parametrize("inference", ["bootstrap", "analytic"])
def test_with_poor_overlap_the_tight_method_leads_if_its_limit_is_the_wider(inference):
    """Many columns make the bias correction large, and only the tight method has one."""
    rng, leaders = np.random.default_rng(0), set()
    for _ in range(6):
        x = rng.normal(size=(200, 12))
        z = 2 * x[:, 0] + rng.logistic(size=200) > 0
        data = pd.DataFrame(x).add_prefix("x").assign(z=z, y=rng.normal(size=200) / 10)
        study = rmsens.Study(data, "y", "z", list(data)[:12], estimand="att")
        found = rmsens.analyze(study, lam=1.5, inference=inference, rng=0, n_resamples=80)
        side = -1 if found.side == "lower" else 1
        first, second = (side * one.grid.table[f"ci_{found.side}"][0] for one in found.by_method)
        assert first >= second
        leaders.add(found.leading.method)
    assert "tight" in leaders


def poor_overlap_study(shift, **options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    z = 2 * x + rng.logistic(size=300) > 0
    y = 10 + shift * z + x + rng.normal(size=300)
    data = pd.DataFrame({"x": x, "z": z, "y": y, "w": rng.uniform(1, 2, 300)})
    return rmsens.Study(data, "y", "z", ["x"], **options)


def closed_form_warnings(study, **options):
    return [one for one in rmsens.analyze(study, **options).warnings if "In closed form" in one]


@pytest.mark.parametrize(
    ("shift", "options"),
    [
        (-2, {"estimand": "ate", "weights": "w"}),
        (1.5, {"estimand": "ate", "effect": "ratio"}),
    ],
)
def test_a_seeded_analysis_with_poor_overlap_gives_the_closed_form_tipping_point(shift, options):
    study = poor_overlap_study(shift, **options)
    (warning,) = closed_form_warnings(study, **QUICK)
    lam, null = float(re.search(r"up to lam = ([\d.]+)\.", warning)[1]), int(study.is_ratio)
    plain, last, beyond = (
        rmsens.confidence_interval(study, one, inference="analytic")
        for one in (1, lam, FACTORS[FACTORS.searchsorted(lam * 1.0001)])
    )
    assert not last.lower <= null <= last.upper and beyond.lower <= null <= beyond.upper
    stated = re.search(r"interval (\S+) to (\S+)\)", warning).groups()
    for text, limit in zip(stated, (plain.lower, plain.upper), strict=True):
        assert abs(float(text) - limit) <= 10.0 ** -len(text.partition(".")[2])


def test_closed_form_results_are_added_only_where_the_bootstrap_alone_meets_poor_overlap():
    study = poor_overlap_study(0, estimand="att")
    (warning,) = closed_form_warnings(study, **QUICK)
    assert "not significant even with no hidden confounding" in warning
    large = poor_overlap_study(4, estimand="att")
    assert rmsens.confidence_interval(large, np.inf, inference="analytic").lower > 0
    assert "and at any lam" in closed_form_warnings(large, **QUICK)[0]
    assert not closed_form_warnings(study, **QUICK, inference="analytic")
    assert not closed_form_warnings(study, **QUICK, method="paper")
    assert not closed_form_warnings(study, n_resamples=0)
    assert not closed_form_warnings(poor_overlap_study(0), **QUICK)
    assert not closed_form_warnings(
        rmsens.Study(make_data(), "y", "z", [], estimand="att"), **QUICK
    )


def test_the_summary_is_short_and_the_details_have_the_rest(hostile):
    analysis = hostile[0]
    assert len(repr(analysis).split()) <= 300 < len(analysis.details().split())
    assert all(
        " ".join(note.split()) in " ".join(analysis.details().split())
        for note in analysis.notes[:3]
    )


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
    assert not page.locator("summary").first.is_visible()


def test_the_notebook_runs_again_from_a_copy_of_its_folder(hostile, tmp_path):
    analysis, out = hostile
    for name in ("analysis.ipynb", "data.parquet"):
        shutil.copy(out / name, tmp_path)
    runner._execute(nbformat.read(tmp_path / "analysis.ipynb", 4), {}, tmp_path, False)
    assert strict_json((tmp_path / "analysis.json").read_bytes()) == analysis.to_dict()
    assert not (tmp_path / "ran").exists()


def test_a_smaller_report_leaves_nothing_stale(hostile, tmp_path):
    out = shutil.copytree(hostile[1], tmp_path / "out")
    (out / "figures/mine.png").write_text("mine")
    analysis = rmsens.analyze(make_study(covariates=[]), lam=[1, np.inf], n_resamples=0, out=out)
    assert names(out / "figures") == {
        "profile",
        "grid",
        "worst_case",
        "worst_case_tight",
        "reweighting",
        "overlap",
        "sizes",
        "mine",
    }
    assert "none were computed" in analysis.report.read_text(encoding="utf-8")
    stored = strict_json((out / "analysis.json").read_bytes())
    assert stored["curve"] is stored["grid"][0]["ci_lower"] is stored["settings"]["seed"] is None
    assert stored["settings"]["lam"] == [1, "Infinity"]


def test_a_one_sided_report_on_the_treated(present):
    analysis = rmsens.analyze(make_study(estimand="att"), alternative="greater", **QUICK)
    page = present(analysis)
    assert "one-sided 95% confidence interval: at least" in page and "no second axis" in page
    assert analysis.curve.table["quantile"].tolist() == [1]


def test_a_report_with_infinite_limits_claims_nothing(present, tmp_path):
    rare = make_data().assign(z=lambda frame: frame.index < 2)
    with pytest.warns(rmsens.RmsensWarning, match="count as infinite|too few for the bootstrap"):
        analysis = rmsens.analyze(rmsens.Study(rare, "y", "z"), delta=0, **QUICK)
    page = present(analysis)
    assert analysis.significant is False and "curve" not in names(tmp_path / "tables")
    assert "too many bootstrap resamples failed" in page and page.startswith(
        "The result is not significant"
    )


def test_a_failed_run_leaves_no_folder(tmp_path):
    with pytest.raises(rmsens.InputError, match="lam must be at least 1"):
        rmsens.analyze(make_study(), lam=0.5, out=tmp_path / "new" / "report")
    assert not list(tmp_path.iterdir())


def test_an_edited_list_of_files_cannot_reach_outside_the_folder(tmp_path):
    out, outside = tmp_path / "out", tmp_path / "thesis.txt"
    outside.write_text("same")
    with staged(out) as scratch:
        (scratch / "a.txt").write_text("same")
    checksum = json.loads((out / ".rmsens-files.json").read_bytes())["a.txt"]
    listed = dict.fromkeys(["../thesis.txt", str(outside)], checksum)
    (out / ".rmsens-files.json").write_text(json.dumps(listed))
    with staged(out):
        pass
    assert outside.read_text() == "same"


def test_a_file_open_elsewhere_is_named_before_any_work(tmp_path, monkeypatch):
    with staged(tmp_path) as scratch:
        (scratch / "grid.csv").write_text("first")

    def refuse(*_):  # as Windows does, while a spreadsheet has the file open
        raise PermissionError(13, "It is being used by another process")

    monkeypatch.setattr(Path, "rename", refuse)
    with pytest.raises(rmsens.InputError, match=r'"grid\.csv".*close it'), staged(tmp_path):
        pytest.fail("the work began")
    assert {path.name for path in tmp_path.iterdir()} == {"grid.csv", ".rmsens-files.json"}


def test_an_unwritable_subfolder_is_named_before_any_work(tmp_path, monkeypatch):
    with staged(tmp_path) as scratch:
        (scratch / "tables").mkdir()
        (scratch / "tables/grid.csv").write_text("first")

    def refuse(*_):  # the tests may run as root, whom permissions do not stop
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(rmsens.InputError, match=r'tables": Permission denied'), staged(tmp_path):
        pytest.fail("the work began")


def test_report_parameters_are_checked_before_any_work(tmp_path):
    assert runner.report_parameters("analysis")["n_resamples"] == 1000
    with pytest.raises(rmsens.InputError, match='Did you mean "n_resamples"'):
        runner.run_report("analysis", {"resamples": 5}, tmp_path)
    with pytest.raises(rmsens.InputError, match="report must be one of"):
        runner.run_report("../api", {}, tmp_path)


def test_the_default_report_is_nhefs_whatever_kernel_is_registered(nhefs, tmp_path, monkeypatch):
    spec = tmp_path / "kernels" / "python3" / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["no-such-python"], "display_name": "broken"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    runner.run_report("analysis", {"n_resamples": 0}, tmp_path / "out")
    stored = strict_json((tmp_path / "out/analysis.json").read_bytes())
    assert stored["estimate"] == pytest.approx(nhefs.estimate)


def test_work_in_the_kernel_goes_to_the_callers_cluster(tmp_path):
    from distributed import LocalCluster

    from rmsens.core.parallel import on_cluster

    code = (
        "from distributed import get_worker\n"
        "from rmsens.core.parallel import run_tasks\n"
        "print(*set(run_tasks(lambda *_: get_worker().address, 0, [1, 2])))"
    )
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", protocol="tcp", processes=False, **options) as cluster:
        with on_cluster(cluster.scheduler_address):
            notebook = v4.new_notebook(cells=[v4.new_code_cell(code)])
            executed = runner._execute(notebook, {}, tmp_path, False)
        assert executed.cells[0].outputs[0].text.split() == list(cluster.scheduler.workers)
