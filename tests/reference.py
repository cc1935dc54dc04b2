"""The paper's recipe, written out directly. It shares no code with rmsens."""

import numpy as np
import statsmodels.api as sm
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit


def separated_units(x, z):
    """The units that some direction pushes towards their own arm while pushing none away."""
    n, p = x.shape
    signed = np.where(z, 1, -1)[:, None] * x
    rows = sparse.hstack([-signed, sparse.eye(n)])
    limits = [(None, None)] * p + [(0, 1)] * n
    return linprog(np.r_[np.zeros(p), -np.ones(n)], rows, np.zeros(n), bounds=limits).x[p:] > 0.5


def logits(x, z, counts):
    """Fitted log-odds of treatment for drawn units, and infinite ones for the separated."""
    x = np.c_[np.ones(len(z)), x]
    fitted, drawn = np.where(z, np.inf, -np.inf), np.flatnonzero(counts)
    rest = drawn[~separated_units(x[drawn], z[drawn])]
    left, singular, _ = np.linalg.svd(x[rest], full_matrices=False)
    basis = left[:, singular > 1e-9 * singular[0]]
    model = sm.GLM(z[rest].astype(float), basis, sm.families.Binomial(), freq_weights=counts[rest])
    fitted[rest] = basis @ model.fit(tol=1e-13, tol_criterion="params").params
    return fitted


def paper_program(y, z, g, counts, logit, lam, budgets):
    """Arguments for `linprog`, whose minimum is the lower bound. Undrawn units stay in."""
    n, arms = len(y), np.c_[z, ~z].astype(float)
    other, shift = np.where(z, -logit, logit), np.log(np.where(z, *lam))
    with np.errstate(invalid="ignore"):
        low = np.where(np.isinf(shift), 0, expit(other - shift))
        up = np.where(np.isinf(shift), 1, expit(other + shift))
    eye, diag, signs = sparse.eye(n), sparse.diags, np.where(z, 1, -1)
    at_most = sparse.bmat(
        [
            [-eye, diag(counts * low), None],
            [eye, diag(counts * (1 - up)), sparse.coo_matrix(-counts[:, None] * arms)],
            [None, eye, sparse.coo_matrix(-arms)],
            [None, sparse.coo_matrix(-arms.T), diag(arms.sum(axis=0) - budgets)],
        ]
    )
    equal = np.c_[np.r_[g.T * signs, arms.T], np.zeros((g.shape[1] + 2, n + 2))]
    targets = np.r_[np.zeros(g.shape[1]), n, n]  # sums of n, not 1, keep the variables near 1
    return np.r_[signs * y, np.zeros(n + 2)], at_most, np.zeros(3 * n + 2), equal, targets


def paper_bounds(y, z, x, counts, lam, budgets, balanced=slice(None)):
    """The lower and upper bound for one draw."""
    cost, *rows = paper_program(y, z, x[:, balanced], counts, logits(x, z, counts), lam, budgets)
    tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    found = [linprog(sign * cost, *rows, options=tight) for sign in (1, -1)]
    assert all(one.status == 0 for one in found), [one.message for one in found]
    return found[0].fun / len(y), -found[1].fun / len(y)
