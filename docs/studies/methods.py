"""Every method that the studies compare, as a function from a study and its fit to a table."""

from functools import lru_cache

import numpy as np
import pandas as pd
import peers
from scipy.stats import chi2

from emu_stats import Reference


def permutation(name, **options):
    def table(study, results):
        plan = study.plan
        test = getattr(results, name)
        return test(plan.term, strata=plan.strata, intervals=False, n_jobs=1, **options).table

    return table


def one_reference(study, results):
    steady = (study.counts.loc[:, ~study.changed] > 0).sum().idxmax()
    return METHODS["shift"](study, results.with_constraint(Reference(steady)))


def sandwich(results):
    return results.get_robustcov_results("robust")


@lru_cache(1)
def scored(results, term):
    return results.score_test(term, n_jobs=1)


def without_guard(study, results):
    """Return the paper's p-values, from the statistics of the guarded test."""
    table = scored(results, study.plan.term).table
    df = study.samples["x"].nunique() - 1 if "C(x)" in study.plan.formula else 1
    return table.assign(pvalue=table["pvalue"].mask(table["guarded"], chi2.sf(table.statistic, df)))


def peer(method):
    def table(study, results):
        try:
            return method(study)
        except (ValueError, KeyError, np.linalg.LinAlgError):
            return pd.DataFrame(columns=["estimate", "pvalue"], dtype=float)

    return table


METHODS = {
    "shift": permutation("shift_test"),
    "shift, shares": permutation("shift_test", load="equal"),
    "shift, one reference": one_reference,
    "jackknife": lambda study, results: results.wald_test(study.plan.term).table,
    "score": lambda study, results: scored(results, study.plan.term).table,
    "paper's score": without_guard,
    "permutation": permutation("permutation_test"),
    "paper's Wald": lambda study, results: sandwich(results).wald_test(study.plan.term).table,
    "Wilcoxon": peer(peers.wilcoxon),
    "PyDESeq2": peer(peers.deseq2),
    "ancombc2": peer(peers.ancombc2),
}
SLOW = ("PyDESeq2", "ancombc2")


def need_estimates(methods):
    return not all("shift" in name for name in methods)
