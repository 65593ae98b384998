"""Does a test hold on this table? Null copies of the study, and the verdict on them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.algebra.arrays import Array
from ...exceptions import InputError, quietly, require_count
from ...runtime.workers import run_all
from ..methods.corrections import corrected
from ..methods.permuted.base import PermutationBasedTest
from ..methods.permuted.exchange import strata_of
from ..methods.running import Test, run_tests
from ..questions.centred_fit import CentredFit
from ..questions.fit import fit_study
from ..questions.hypotheses import Hypothesis
from .null_designs import NullDesigns

SAFEST = "shift"
FDR, LEVELS = 0.1, (0.05, 0.01, 0.001)
# The chance that a test exactly at its limit is wrongly called invalid, by each criterion.
FALSE_ALARM = 0.05
# A rate within this factor of its level is not worth an alarm, however well it is measured.
TOLERATED = 1.3
# Fewer replicates could miss even a test that fails in a third of studies.
ENOUGH_REPLICATES = 10


def run_replicates(
    centred: CentredFit,
    hypothesis: Hypothesis,
    test: Test,
    replicates: int,
    seed: int,
    strata: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> Array:
    """Return the p-values and q-values (replicates, 2, J) of null copies of the study."""
    require_count("replicates", replicates)
    designs = NullDesigns(centred.estimand(hypothesis), strata_of(centred.study, strata))
    run = partial(_null_pvalues, centred, hypothesis, designs, test)
    seeds = [[seed, k] for k in range(replicates)]
    return np.array(run_all(run, seeds, n_jobs, progress, "Calibration"))


def replicate_table(pvalues: Array, qvalues: Array) -> pd.DataFrame:
    """Count each replicate's small p-values and discoveries."""
    tested = (~np.isnan(pvalues)).sum(axis=1)
    divisor = np.where(tested > 0, tested, np.nan)
    shares = {f"below_{level}": (pvalues < level).sum(axis=1) / divisor for level in LEVELS}
    found = (qvalues <= FDR).sum(axis=1)
    table = pd.DataFrame({"tested": tested, **shares, "discoveries": found})
    return table.rename_axis("replicate")


def judge(table: pd.DataFrame, test: str, method: str) -> str:
    """Say whether the rates exceed a valid test's by more than chance."""
    done = table[table["tested"] > 0]
    if (count := len(done)) < 2:
        return "Too few replicates gave p-values, so nothing can be said."
    faults, hits = [], int((done["discoveries"] > 0).sum())
    if hits and special.bdtrc(hits - 1, count, FDR) < FALSE_ALARM:
        faults.append(f"{hits} of {count} replicates had false discoveries")
    for level in LEVELS:
        shares = done[f"below_{level}"]
        margin = special.stdtrit(count - 1, 1 - FALSE_ALARM) * shares.sem()
        if shares.mean() - margin > TOLERATED * level:
            faults.append(f"{shares.mean():.2%} of p-values were below {level}")
    if faults:
        remedy = "Do not report its p-values" + (
            "; check the shift test" if method != SAFEST else ""
        )
        return f"The {test} does not hold on this table: {', and '.join(faults[:2])}. {remedy}."
    if count < ENOUGH_REPLICATES:
        return f"The {test} shows no fault, but {count} replicates are too few to be sure."
    return f"The {test} holds on this table, as far as {count} replicates can show."


def _null_pvalues(
    centred: CentredFit, hypothesis: Hypothesis, designs: NullDesigns, test: Test, seed: list[int]
) -> Array:
    """Permute, refit and retest. The p-values and q-values (2, J) are all NaN if the fit failed."""
    rng, fit = np.random.default_rng(seed), centred.fit
    study = replace(centred.study, design=designs.draw(rng))
    with quietly():
        refit = fit_study(study, fit.penalize, fit.cov_type, "newton")
        if not refit.estimate.converged:
            return np.full((2, len(study.taxa)), np.nan)
        test = replace(test, n_jobs=1, progress=False)
        if isinstance(test, PermutationBasedTest):
            test = replace(test, rng=rng, intervals=False)
        try:
            outcome = run_tests(replace(centred, fit=refit), test, hypothesis, None, None)
        except InputError:
            # The new labels happen to leave nothing to exchange.
            return np.full((2, len(study.taxa)), np.nan)
    return np.array([outcome.table["pvalue"], corrected(outcome.table, "fdr_bh")])
