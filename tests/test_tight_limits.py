"""Tight intervals, tests and curves, against solving every draw as a study of its own."""

import numpy as np
import pytest
from designs import make_frame, make_study
from numpy.testing import assert_allclose

import rmsens
from rmsens.tight.bound import make_side
from rmsens.tight.estimands import Terms

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")
N_DRAWS = 80  # 2.5% of them is two draws


def counted(frame, seed, n_draws=N_DRAWS):
    n = len(frame)
    return np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), n_draws)


def limits(result):
    return np.array([result.lower, result.upper])


@pytest.mark.parametrize(
    ("kind", "options", "delta", "scope"),
    [
        ("plain", {}, (0.05, 0.02), "arms"),
        ("ties", {}, 0.05, "population"),
        ("rare", {}, 0.05, "arms"),
        ("binary", {}, (0, 0.03), "arms"),
        ("skewed", {"effect": "ratio"}, 0.02, "arms"),
        ("plain", {"estimand": "ate"}, 0, "arms"),
    ],
)
def test_an_interval_is_the_corrected_percentiles_of_resampled_studies(kind, options, delta, scope):
    frame = make_frame(kind, 1, n=150)
    study, counts = make_study(frame, **options), counted(frame, 1)
    model = {"lam": 1.6, "delta": delta, "scope": scope, "method": "tight"}
    scale = np.log if options.get("effect") else np.asarray

    def bounds_of(rows):
        return scale(limits(rmsens.bounds(make_study(rows, **options), **model)))

    each = np.array([bounds_of(frame.loc[frame.index.repeat(row)]) for row in counts])
    plain = np.array([np.sort(each[:, 0])[1], np.sort(each[:, 1])[-2]])
    b = max(0, np.ptp(bounds_of(frame)) / 2 - np.ptp(each[:40], axis=1).mean() / 2)
    draws = rmsens.resample(study, counts=counts)
    for corrected in (False, True):
        found = rmsens.confidence_interval(
            study, **model, resamples=draws, bias_correction=corrected
        )
        expected = plain + corrected * np.array([-2 * b, 2 * b])
        assert_allclose([*scale(limits(found)), found.bias], [*expected, b], atol=1e-6)


def test_the_correction_widens_a_study_with_many_columns():
    frame = make_frame("wide", 0).iloc[:300, :27]
    study = make_study(frame)
    model = {"method": "tight", "resamples": rmsens.resample(study, N_DRAWS, rng=0)}
    on, off = (
        rmsens.confidence_interval(study, 2, **model, bias_correction=flag)
        for flag in (True, False)
    )
    assert on.bias > 0.01
    assert_allclose(limits(on) - limits(off), [-2 * on.bias, 2 * on.bias])
    ordinary = rmsens.confidence_interval(study, method="paper", resamples=model["resamples"])
    assert_allclose(limits(rmsens.confidence_interval(study, **model)), limits(ordinary))


def test_a_ratio_s_runaway_side_does_not_move_the_other_limit():
    # The controls' risk is 12%, so freeing 11.9% of them leaves almost no events.
    frame = make_frame("no covariates", 0, n=400)
    study = make_study(
        frame.assign(z=np.arange(400) < 200, y=np.r_[np.arange(200) < 120, np.arange(200) < 24]),
        effect="ratio",
    )
    model = {"lam": 1, "delta": 0.119, "resamples": rmsens.resample(study, N_DRAWS, rng=0)}
    on, off = (
        rmsens.confidence_interval(study, **model, bias_correction=flag) for flag in (True, False)
    )
    assert on.upper == np.inf > rmsens.bounds(study, 1, 0.119).upper
    assert 1 < 0.9 * off.lower < on.lower <= off.lower + 1e-8  # each is certified to about 1e-9


def test_a_claim_about_the_sample_frees_the_same_units_in_every_draw():
    # The treated unit at 100 is a quarter of its arm, and the draw holds it three times.
    frame = make_frame("no covariates", 0, n=8).assign(y=[100.0] + [1, 1, 1] + [0] * 4)
    study = make_study(frame.assign(z=np.arange(8) < 4))
    draw = rmsens.resample(study, counts=[[3, 1, 0, 0, 1, 1, 1, 1]] * N_DRAWS).draws.weights(0)
    lowest = []
    for of_sample in (True, False):
        side = make_side(study.sample, -1, Terms((4.0, 4.0), (0.25, 0.0), "arms", of_sample))
        lowest.append(study.sample.rescale(-side.solve(side.case_weights(draw)).value))
    # Paying by the mass drawn silences one copy. Two remain, at weight 1/5 against one at 4/5.
    assert_allclose(lowest, [1, (100 * 2 / 5 + 4 / 5) / (2 / 5 + 4 / 5)], atol=1e-6)


@pytest.fixture(scope="module")
def strong():
    frame = make_frame("plain", 3, n=300)
    study = make_study(frame.assign(y=frame.y + frame.z))
    return study, {"method": "tight", "resamples": rmsens.resample(study, 200, rng=0)}


@pytest.mark.parametrize("scope", ["arms", "population"])
def test_the_curve_and_the_share_are_where_the_test_turns(strong, scope):
    study, options = strong[0], strong[1] | {"scope": scope, "bias_correction": False}

    def rejected(lam, quantile):
        return rmsens.confounding_test(study, lam, quantile, **options).rejected

    curve = rmsens.robustness_curve(study, [1, 0.95], **options).table
    for quantile, lam in zip(curve["quantile"], curve["lam"], strict=True):
        assert rejected(lam, quantile) and not rejected(1.001 * lam, quantile)
    share = rmsens.confounded_share(study, 1.5, **options).table["share"].item()
    assert rejected(1.5, 1 - share) and not rejected(1.5, 1 - share - 1e-4)


def test_the_correction_never_raises_the_curve(strong):
    study, options = strong
    on, off = (
        rmsens.robustness_curve(study, [1, 0.95], **options, bias_correction=flag).table["lam"]
        for flag in (True, False)
    )
    assert (on <= off).all() and (on < off).any()


def test_a_grid_holds_the_intervals_whatever_the_solver_and_the_workers():
    study = make_study(make_frame("ties", 2, n=80))
    options = {"method": "tight", "n_resamples": N_DRAWS, "rng": 4}
    cells = [
        rmsens.sensitivity_grid(study, [1, 2], [0, 0.05], **options, n_jobs=n_jobs).table
        for n_jobs in (1, 2)
    ]
    assert cells[0].equals(cells[1])
    plain = rmsens.confidence_interval(study, 2, 0.05, **options, solver="lp")
    last = cells[0].query("lam == 2 and delta == 0.05")[["ci_lower", "ci_upper"]]
    assert_allclose(last.iloc[0], limits(plain), atol=1e-6)


def test_a_failed_draw_counts_against_the_finding():
    frame = make_frame("plain", 0, n=100)
    study, counts = make_study(frame), counted(frame, 0)
    counts[:2] = np.bincount(np.resize(np.flatnonzero(frame.z), 100), minlength=100)
    draws = rmsens.resample(study, counts=counts)
    found = rmsens.confidence_interval(study, 1.5, 0.02, method="tight", resamples=draws)
    assert found.n_failed == 2 and limits(found).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("name", ["fish", "nhefs"])
def test_it_is_at_most_0_55_as_wide_as_the_paper_s(request, name):
    study = request.getfixturevalue(name)
    draws = rmsens.resample(study, rng=0)
    paper, tight = (
        np.ptp(limits(rmsens.confidence_interval(study, 1, 0.05, method=method, resamples=draws)))
        for method in ("paper", "tight")
    )
    assert tight <= 0.55 * paper


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zeta": 0.01}, "has no zeta"),
        ({"solver": "milp"}, "no integer program"),
        ({"lam": (2, 3)}, "one lam for both arms"),
        ({"method": "sharp"}, "method"),
    ],
)
def test_an_option_with_no_meaning_is_refused(strong, options, message):
    with pytest.raises(rmsens.InputError, match=message):
        rmsens.confidence_interval(strong[0], delta=0.01, **strong[1] | options)


def test_narrow_is_harmless_and_is_noted(strong):
    study, options = strong[0], strong[1] | {"scope": "population", "delta": 0.02}
    plain, narrow = (
        rmsens.confidence_interval(study, **options, narrow=on) for on in (False, True)
    )
    assert_allclose(limits(plain), limits(narrow))
    assert "narrow" in " ".join(set(narrow.notes) - set(plain.notes))


@pytest.mark.parametrize(("asked", "used"), [("paper", "paper"), ("auto", "tight")])
def test_every_result_names_its_method(strong, asked, used):
    study, options = strong[0], strong[1] | {"method": asked}
    for result in [
        rmsens.bounds(study, 2, method=asked),
        rmsens.confidence_interval(study, 2, **options),
        rmsens.sensitivity_grid(study, [2], [0], **options),
        rmsens.confounding_test(study, 2, **options),
        rmsens.robustness_curve(study, [1], **options),
        rmsens.confounded_share(study, 2, **options),
        rmsens.prediction_set(study, 0.95, n_points=3, **options),
    ]:
        assert result.method == used and f"Method: {used}" in str(result)
