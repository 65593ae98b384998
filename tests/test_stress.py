"""Small, hard tables. EMU_STATS_STRESS_TABLES=2000 with pytest -m slow runs the full set."""

import os
import warnings
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from emu_stats import DataWarning, InputError, Mean, Reference, SmoothedMedian

from . import oracle
from .studies import arrays, fit

TABLES = int(os.environ.get("EMU_STATS_STRESS_TABLES", "120"))

pytestmark = pytest.mark.slow


def hard_table(seed):
    rng = np.random.default_rng([7, seed])
    level = np.repeat(np.arange(rng.choice([2, 2, 3])), rng.integers(3, 6))
    n, J = len(level), rng.choice([2, 3, 3, 5, 10, 20])
    x, covariate = rng.normal(size=n), rng.choice(["none", "plain", "outlying", "huge"])
    if covariate == "outlying":
        x[rng.integers(n)] = 10.0 ** rng.integers(1, 5)
    if covariate == "huge":
        x = 1e6 * x + rng.choice([0, 1e8])
    shares = np.exp(2 * rng.normal(size=J) + np.outer(level, rng.normal(size=J)))
    shares *= rng.lognormal(size=(n, J))
    if rng.random() < 0.3:
        shares[:, 0] = 999 * shares[:, 1:].sum(axis=1)
    depth = 10 ** rng.uniform(1, 6, n) if rng.random() < 0.5 else np.full(n, 1000.0)
    Y = rng.poisson(shares * (depth / shares.sum(axis=1))[:, None])
    Y *= rng.random((n, J)) >= rng.choice([0, 0.5, 0.9])
    for i in np.flatnonzero(~Y.any(axis=1)):
        Y[i, rng.integers(J)] = 1 + rng.poisson(depth[i] / J)
    for j in np.flatnonzero(~Y.any(axis=0)):
        Y[rng.integers(n), j] = 1
    members = rng.choice(J, max(2, J // 2), replace=False).tolist()
    options = [
        SmoothedMedian(),
        SmoothedMedian(),
        SmoothedMedian(taxa=members),
        Mean(),
        Reference(0),
    ]
    formula = "~ C(level)" + " + x" * (covariate != "none")
    hypothesis = "x" if covariate != "none" and rng.random() < 0.4 else "level"
    samples = pd.DataFrame({"level": level, "x": x})
    return Y, samples, formula, options[rng.integers(5)], hypothesis, members[:3]


def outcome(seed):
    Y, samples, formula, constraint, hypothesis, taxa = hard_table(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(Y, samples, formula, constraint, accept=["reference"])
        tests = results.score_test(hypothesis, taxa, n_jobs=1)
        tables = tests.table, results.wald_test(hypothesis).table, results.summary_frame()
        assert "nan" not in f"{results.summary(exp=True)} {tests.summary()}".split()
    categories = {warning.category for warning in caught}
    assert categories <= {DataWarning, ConvergenceWarning}, (seed, [str(w.message) for w in caught])
    for table in tables:
        assert (table["pvalue"].notna() | (table["flag"] != "")).all(), seed
    assert np.isfinite(results.params).all(axis=None), seed
    assert np.isfinite(results.bse).all(axis=None), seed
    assert not (tests.table["statistic"] > len(Y) ** 2 / (len(Y) - 1) + 1e-9).any(), seed
    failures = int((~tests.table["converged"]).sum()) if results.converged else len(taxa)
    assert (ConvergenceWarning in categories) == (failures > 0), seed
    return Counter(tests=len(taxa), failed=failures, failed_fits=int(not results.converged))


@pytest.mark.parametrize("half", [0, 1])
def test_hard_tables_end_cleanly(half):
    total = sum((outcome(seed) for seed in range(half, TABLES, 2)), Counter())
    print(dict(total))
    assert total["failed"] < 0.001 * total["tests"]


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.parametrize("seed", [372, 804, 1039, 1804, 2001, 2014, 2071, 5701])
def test_the_fit_returns_from_where_rounding_hides_the_penalty(seed):
    Y, samples, formula, *_ = hard_table(seed)
    results = fit(Y, samples, formula)
    assert results.converged
    X, _, B = arrays(results)
    Ya = Y + oracle.leverages(X, Y, B) / 2
    score = np.linalg.qr(X).Q.T @ (Ya - oracle.means(X, Ya, B))
    assert np.abs(score).max() < 1e-4


def permuted_outcome(seed):
    """Test a hard table as it is, in clusters, or for an interaction with time."""
    Y, samples, formula, constraint, hypothesis, _ = hard_table(seed)
    rng, groups = np.random.default_rng([8, seed]), None
    if seed % 3:
        # Three visits of each subject, at most of which most taxa are missing.
        Y = np.vstack([Y, rng.binomial(Y, 0.5) * (rng.random(Y.shape) < 0.4), Y[::-1]])
        samples, groups = pd.concat([samples] * 3).rename_axis("subject").reset_index(), "subject"
        samples["t"] = rng.random(len(Y)) * 10.0 ** rng.integers(4)
        formula = "~ C(level) * t" + " + x" * ("x" in formula)
        hypothesis = rng.choice(["level:t", "level:t", "t", "level"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(Y, samples, formula, constraint, groups=groups, accept=["reference"])
        options = {"hypothesis": str(hypothesis), "permutations": 300, "n_jobs": 1}
        try:
            found = [results.permutation_test(**options), results.shift_test(**options, pool=False)]
        except InputError:
            return Counter(refused=1)
        # The pooled test refuses some designs that the others take.
        with suppress(InputError):
            found += [results.shift_test(**options)] if seed % 4 < 2 else []
        for tests in found:
            assert "nan" not in str(tests.summary(exp=True)).split(), seed
    categories = {warning.category for warning in caught}
    assert categories <= {DataWarning, ConvergenceWarning}, (seed, [str(w.message) for w in caught])
    table = pd.concat([tests.table for tests in found])
    assert (
        table["pvalue"].between(1 / (1 + table["permutations"]), 1) | (table["flag"] != "")
    ).all(), seed
    return Counter(tests=len(table), failed=int((table["flag"] == "not_converged").sum()))


@pytest.mark.parametrize("half", [0, 1])
def test_hard_tables_are_permuted_cleanly(half):
    total = sum(map(permuted_outcome, range(half, TABLES, 2)), Counter())
    print(dict(total))
    assert total["failed"] == 0
    assert total["refused"] < 0.05 * TABLES / 2
