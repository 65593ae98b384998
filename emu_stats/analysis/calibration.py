"""Does a test hold on this table? Null copies of the study, and the verdict on them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array
from ..errors import InputError, quietly, require_count
from ..glm.estimand import Estimand, estimand_of
from ..glm.fit import Fit, fit_study
from ..hypotheses.constraints import Constraint
from ..hypotheses.contrasts import Hypothesis
from ..parallel import Work
from ..permutation.exchange import strata_of
from ..tested import Settings, corrected
from .null_designs import NullDesigns
from .running import run_test

SAFEST = "shift"
FDR, LEVELS = 0.1, (0.05, 0.01, 0.001)
# The chance that a test exactly at its limit is wrongly called invalid, by each criterion.
FALSE_ALARM = 0.05
# A rate within this factor of its level is not worth an alarm, however well it is measured.
TOLERATED = 1.3
# Fewer replicates could miss even a test that fails in a third of studies.
ENOUGH_REPLICATES = 10


def run_replicates(estimand: Estimand, options: Settings, replicates: int, strata: Any) -> Array:
    """Return the p-values and q-values (replicates, 2, J) of null copies of the study."""
    require_count("replicates", replicates)
    designs = NullDesigns(estimand, strata_of(estimand.study, strata))
    run = partial(
        _null_pvalues, estimand.fit, estimand.hypothesis, estimand.constraints, designs, options
    )
    seeds = [[options.rng, k] for k in range(replicates)]
    return np.array(Work(options.n_jobs, options.progress).map(run, seeds, "Calibration"))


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
    fit: Fit,
    hypothesis: Hypothesis,
    constraints: list[Constraint],
    designs: NullDesigns,
    options: Settings,
    seed: list[int],
) -> Array:
    """Permute, refit and retest. The p-values and q-values (2, J) are all NaN if the fit failed."""
    rng = np.random.default_rng(seed)
    study = replace(fit.study, design=designs.draw(rng))
    options = replace(options, n_jobs=1, progress=False, rng=rng, intervals=False)
    with quietly():
        estimand = estimand_of(
            fit_study(study, fit.penalize, fit.cov_type), hypothesis, constraints
        )
        try:
            table = run_test(estimand, study.find_taxa(None), options).table
        except InputError:
            # The new labels happen to leave nothing to exchange.
            return np.full((2, len(study.taxa)), np.nan)
    return np.array([table["pvalue"], corrected(table, "fdr_bh")])
