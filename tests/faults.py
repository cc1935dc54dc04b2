"""Deliberate errors, patched into rmsens to see which verdicts of the reports catch them.

`python tests/faults.py` rewrites data/deliberate_errors.csv. It needs the fish file.
"""

import contextlib
import sys
import tempfile
import warnings
from dataclasses import replace
from importlib import resources
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd

import rmsens
from rmsens.bootstrap import resamples as draws, tails
from rmsens.export import outputs
from rmsens.reproduction.scorecard import Check
from rmsens.weighting import sensitivity
from rmsens.weighting.sample import Sample, plain_estimate


def everywhere(patch, function, wrong):
    """Replace `function` under every name that rmsens has for it."""
    for name in rmsens.__all__:  # so that every module is loaded
        getattr(rmsens, name)
    for module in [one for name, one in sys.modules.items() if name.startswith("rmsens")]:
        for name in [name for name, value in vars(module).items() if value is function]:
            patch(module, name, wrong)


def no_balance(patch):
    build = Sample.__init__

    def unbalanced(self, *args, **options):
        build(self, *args, **options)
        object.__setattr__(self, "balanced", np.empty((len(self.order), 0)))

    patch(Sample, "__init__", unbalanced)


def no_refit(patch):
    resample = draws.resample

    def with_one_fit(*args, **options):
        made = resample(*args, **options)
        sample, _, fits = made.draws
        same = np.tile(sample.fit.coefficients, (made.n_resamples, 1))
        stale = made.draws._replace(fits=replace(fits, coefficients=same, kept=None))
        estimates = [plain_estimate(sample, stale.one(b)) for b in range(made.n_resamples)]
        fits = replace(stale.fits, estimates=np.array(estimates))
        return replace(made, draws=stale._replace(fits=fits))

    patch(rmsens, "resample", with_one_fit)


def budget_not_inflated(patch):
    patch(sensitivity, "binomial_budget", lambda n, delta, _: sensitivity.floor_budget(n, delta))


def wrong_tail(patch):
    spend_level = tails.spend_level

    def one_sided_share(*args, **options):
        spent = spend_level(*args, **options)
        return spent._replace(share=spent.share * len(spent.sides))

    everywhere(patch, spend_level, one_sided_share)


def change_model(patch, change):
    allowance = sensitivity.Model.allowance
    patch(sensitivity.Model, "allowance", lambda self, *a, **k: allowance(change(self), *a, **k))


def scope_ignored(patch):
    change_model(patch, lambda model: model._replace(scope="arms"))


def arms_swapped(patch):
    study = rmsens.Study

    def swapped(data, outcome, treatment, *args, **options):
        first, second = data[treatment].unique()
        other = data[treatment].map({first: second, second: first})
        return study(data.assign(**{treatment: other}), outcome, treatment, *args, **options)

    patch(rmsens, "Study", swapped)


def lam_squared(patch):
    change_model(patch, lambda model: model._replace(lam=tuple(lam**2 for lam in model.lam)))


FAULTS = {
    "no balance": no_balance,
    "no refit in resamples": no_refit,
    "the budget not inflated": budget_not_inflated,
    "the wrong tail": wrong_tail,
    "scope ignored": scope_ignored,
    "the arms swapped": arms_swapped,
    "lam squared": lam_squared,
}
# The fewest points and data sets at which every claim is still judged.
PARAMETERS = {"fish": {"quantiles": [1, 0.95, 0.9]}, "simulation": {"sets_bounds": 39}}
SKIPPED = {"ours", "population"}  # cells with no verdict, or only with the two weak ones on scope


STOPS = Check(
    "The run stops, since a resample's program is infeasible", "", "", "", "", "fail", "own"
)


def failed(space):
    return [check for check in space.get("checks", []) if check.verdict == "fail"]


def run_cells(report, space, until_caught):
    """Run a report in this process, where the patches are."""
    text = (resources.files("rmsens.reports") / f"{report}.ipynb").read_text("utf-8")
    for cell in nbformat.reads(text, as_version=4).cells:
        tags = set(cell.metadata.get("tags", ()))
        if cell.cell_type == "code" and not tags & SKIPPED:
            exec(cell.source, space)
        if "parameters" in tags:
            space |= PARAMETERS[report] | {"n_jobs": 1}
        if until_caught and failed(space):
            return


def failures(report, fault, until_caught=False):
    """The checks of `report` that fail under `fault`."""
    space = {}
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):

        def patch(owner, name, value):
            stack.enter_context(mock.patch.object(owner, name, value))

        stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(plt.close, "all")
        patch(outputs, "save_figure", lambda *_: None)
        fault(patch)
        try:
            run_cells(report, space, until_caught)
        except RuntimeError as error:
            if "infeasible" not in str(error):
                raise
            return [*failed(space), STOPS]
    return failed(space)


def catches(error):
    """A row for each verdict that catches `error`. The simulation runs if no claim about fish does."""
    found = [("fish", check) for check in failures("fish", FAULTS[error])]
    if all(check.kind == "own" and check != STOPS for _, check in found):
        found += [("simulation", check) for check in failures("simulation", FAULTS[error])]
    return [(error, report, check.kind, check.claim) for report, check in found]


if __name__ == "__main__":
    rows = [row for error in FAULTS for row in catches(error)]
    table = pd.DataFrame(rows, columns=["error", "report", "kind", "check"])
    table.to_csv(Path(__file__).parents[1] / "data/deliberate_errors.csv", index=False)
