"""The figures, tables and words of the analyst's report. `test_folder.py` opens the whole page."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import same_color
from matplotlib.texmanager import TexManager
from matplotlib.text import Text

import rmsens
from rmsens.analysis.explorer import picture
from rmsens.figures.style import METHODS
from rmsens.manuscript import tables as listings
from rmsens.manuscript.methods import assumptions, cited_in, methods_paragraph
from rmsens.manuscript.report import results_paragraph, verdict

QUICK = {"n_resamples": 100, "rng": 0, "n_jobs": 1}
LABELS = {"y": r"Cost, 50% of $\oops$", "z": "Drug & diet", "x": r"\input{age}"}
pytestmark = pytest.mark.filterwarnings("ignore:.*too few:rmsens.RmsensWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=120), rng.random(120) < 0.5
    y = 1.5 * z + x + rng.normal(size=120)
    return pd.DataFrame({"y": y, "z": z, "x": x, "high": y > 0.5, "site": np.arange(120) % 30})


def analyse(data, outcome="y", options=(), **arguments):
    study = rmsens.Study(data, outcome, "z", ["x"], labels=LABELS, **arguments)
    return rmsens.analyze(study, **{"lam": [1, 2], "progress": False, **QUICK, **dict(options)})


@pytest.fixture(scope="module")
def both(data):
    return analyse(data, options={"delta": [0, 0.05], "method": "both"})


@pytest.fixture(scope="module")
def ratio(data):
    return analyse(data, "high", {"delta": [0, 0.05]}, effect="ratio", clusters="site")


def words_in(ax):
    return " ".join(" ".join(text.get_text().split()) for text in ax.findobj(Text))


def test_no_text_reaches_tex_or_mathtext(both, monkeypatch):
    monkeypatch.setitem(plt.rcParams, "text.usetex", True)
    monkeypatch.setattr(TexManager, "make_dvi", lambda *text: pytest.fail(f"TeX was given {text}"))
    study, seen, drawn = (
        both.study,
        rmsens.diagnose(both.study),
        {"resamples": both.interval.resamples},
    )
    axes = [both.grid.plot(), both.grid.plot_contour(), both.worst_case()[0].plot()]
    axes += [both.benchmarks.plot(), *(seen.plot(kind=k) for k in ("balance", "overlap", "sizes"))]
    axes += [rmsens.prediction_set(study, n_points=3, n_jobs=1, **drawn).plot()]
    for figure in (ax.figure for ax in axes):
        figure.draw_without_rendering()
    assert LABELS["y"] in words_in(axes[0]) and LABELS["y"] in words_in(axes[2])
    assert LABELS["x"] in words_in(axes[3]) and LABELS["x"] in words_in(axes[4])
    assert picture(rmsens.explore(study, 2, 0, n_jobs=1, **drawn).view, (0, 0))


def test_each_plot_names_its_method_in_its_colour(both):
    for one in (both.paper, both.tight):
        name, colour = METHODS[one.method]
        grid, curve = one.grid.plot(), one.curve.plot()
        others = [one.grid.plot_contour(), one.benchmarks.plot(), one.worst_case()[0].plot()]
        assert all(name in ax.get_title("left") for ax in [grid, curve, *others])
        assert same_color(grid.collections[0].get_color(), colour)
        assert same_color(curve.lines[0].get_color(), colour)


def test_a_ratio_has_a_log_axis_and_its_null_at_one(ratio):
    ax = ratio.grid.plot()
    assert ax.get_yscale() == "log" and list(ax.lines[0].get_ydata()) == [1, 1]
    assert 0 < ax.get_ylim()[0] < min(1, ratio.grid.table.ci_lower.min())
    explorer = rmsens.explore(ratio.study, 2, 0, resamples=ratio.interval.resamples, n_jobs=1)
    assert explorer.view.bounds.method == "tight"


def test_a_grid_table_holds_each_methods_own_numbers(both):
    grids = {"tight": both.grid, "paper": both.paper.grid}
    shown = listings.grid_listing(both, grids, "grid").shown
    for method, name in [("paper", "Cui and Li"), ("tight", "Tight")]:
        drawn = {"resamples": both.interval.resamples, "n_jobs": 1}
        direct = rmsens.confidence_interval(both.study, 2, 0.05, method=method, **drawn)
        cell = shown[f"{name}: 95% interval"].iloc[-1].replace("−", "-")
        assert list(map(float, cell.split(" to "))) == pytest.approx(
            [direct.lower, direct.upper], abs=0.005
        )


def test_the_tipping_table_agrees_with_the_intervals(both):
    shown = listings.tipping_listing(both).shown
    factor = float(shown["Tight: factor, Λ"][0])
    options = {"method": "tight", "resamples": both.interval.resamples, "n_jobs": 1}
    lowers = [
        rmsens.confidence_interval(both.study, lam, **options).lower
        for lam in (factor, factor + 0.01)
    ]
    assert lowers[0] > 0 >= lowers[1]


@pytest.mark.parametrize("model", [{}, {"estimand": "att"}, {"estimand": "ate", "effect": "ratio"}])
def test_the_estimate_without_a_covariate_is_that_of_the_smaller_study(data, model):
    data = data.assign(w=1 + data.site % 3, v=np.cos(data.site) + data.z / 3)
    full, without_x = (
        rmsens.Study(data, "high", "z", names, weights="w", **model)
        for names in (["x", "v"], ["v"])
    )
    found = rmsens.covariate_benchmarks(full, quantiles=[1], **QUICK)
    row = found.omitted.set_index("covariate").loc["x"]
    assert [row.estimate_with, row.estimate_without] == pytest.approx(
        [full.estimate, without_x.estimate]
    )
    drawn = [label.get_text() for label in found.plot().get_yticklabels()]
    assert drawn[::-1] == found.verdicts.covariate.tolist() == ["v", "x"]
    assert row.greatest_lam == found.table.set_index("covariate").lam["x"]


def test_both_arms_are_named_whichever_is_treated(data):
    analysis = analyse(data.assign(z=data.z.astype(int)), options={"n_resamples": 0}, treated=0)
    means = [
        np.average(data.y[arm], weights=analysis.study.weights[arm]) for arm in (~data.z, data.z)
    ]
    said = "lower without Drug & diet than with: {:.2f} against {:.2f}".format(*means)
    assert said.replace("-", "−") in results_paragraph(analysis)
    assert 'effect of Drug & diet "0" (versus "1")' in methods_paragraph(analysis)


def test_tables_speak_in_words_and_store_the_released_names(both):
    made = [listings.tipping_listing(both), listings.curve_listing(both)]
    made.append(listings.benchmarks_listing(both, both.benchmarks))
    for listing in made:
        assert not re.search(r"_|\b(lam|delta)\b", " ".join([*listing.shown, listing.caption]))
    assert made[1].stored is both.curve.table
    assert made[2].stored[both.benchmarks.verdicts.columns].equals(both.benchmarks.verdicts)


def test_a_clustered_studys_sizes_count_its_clusters(data, ratio):
    shown = list(listings.balance_listings(ratio))[-1].shown
    assert shown.Clusters.tolist() == [str(data.site[arm].nunique()) for arm in (data.z, ~data.z)]


def test_the_manuscript_has_no_code_and_names_only_what_was_adjusted_for(data):
    data = data.assign(
        z=np.where(data.z, "drug", "placebo"),
        high=np.where(data.high, "Dead", "Alive"),
        flat=1,
        twin=2 * data.x,
    )
    model = {"treated": "drug", "event": "Dead", "subset": "(site >= 2) & (x != -0.5)"}
    study = rmsens.Study(data, "high", "z", ["x", "flat", "twin"], **model)
    analysis = rmsens.analyze(study, lam=1, delta=0)
    methods, results = methods_paragraph(analysis), results_paragraph(analysis)
    assert not re.search(r"(?<![Λδ] )[=<>&]|\b(lam|delta|flat|twin)\b", methods + results)
    assert "site is at least 2" in methods and "x is not −0.5" in results and "Dead" in results


def keys(analysis):
    return set(cited_in(methods_paragraph(analysis)))


def test_the_methods_paragraph_cites_what_was_done(data, both, ratio):
    always = {"cui2025", "li2018", "vanderweele2017"}
    assert (
        always <= keys(both) and keys(ratio) >= always | {"rao1988"} and "rao1988" not in keys(both)
    )
    average, published = (
        analyse(data, options={"method": method, "null": 1.5}, estimand="ate")
        for method in ("tight", "paper")
    )
    sources = {"dorn2023", "zhao2019", "cui2025"}
    assert keys(average) & sources == {"dorn2023", "zhao2019"} and keys(published) & sources == {
        "cui2025"
    }
    assert "unpublished" in methods_paragraph(both) and "30 clusters" in methods_paragraph(ratio)
    assert "δ" not in methods_paragraph(average)
    assert ["no clusters" in next(assumptions(one)) for one in (both, ratio)] == [True, False]


def test_the_verdict_on_an_effect_in_the_untested_direction_says_that_the_test_was_one_sided(data):
    wrong_way = analyse(data, options={"alternative": "less", "delta": 0})
    assert wrong_way.study.estimate > 1 and "not significant by a one-sided" in verdict(wrong_way)


def test_the_documented_attributes_keep_their_shape(data):
    study = rmsens.Study(data.assign(half=data.site < 15), "y", "z")
    analysis = rmsens.analyze(study, lam=2, delta=0, by="half", n_jobs=1)
    plain, hidden = analysis.effects_by_model
    assert (plain.model.lam[0], hidden.model.lam[0]) == (1, 2) and hidden is analysis.effects
    assert analysis.paragraphs[0] == analysis.conclusion["finding"]


def test_a_column_named_delta_keeps_its_name(data):
    study = rmsens.Study(data.rename(columns={"y": "delta", "x": "lam"}), "delta", "z", ["lam"])
    results = results_paragraph(rmsens.analyze(study, lam=1, delta=0))
    assert "mean of delta" in results and "Omitting lam" in results and "Λ = " in results
