"""Every method that the studies compare, as a function from a study and its fit to a table."""

import numpy as np
import pandas as pd
import peers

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


def jackknife(results):
    return results.get_robustcov_results("HC3")


def peer(method):
    def table(study, results):
        try:
            return method(study)
        except (ValueError, KeyError, np.linalg.LinAlgError):
            return pd.DataFrame(columns=["estimate", "pvalue"], dtype=float)

    return table


METHODS = {
    "pooled shift": permutation("shift_test", pool=True),
    "pooled shift, shares": permutation("shift_test", pool=True, load="equal"),
    "shift": permutation("shift_test"),
    "shift, one reference": one_reference,
    "shift, pairwise": permutation("shift_test_pairwise"),
    "permutation": permutation("permutation_test"),
    "permutation, pairwise": permutation("permutation_test_pairwise"),
    "jackknife": lambda study, results: jackknife(results).wald_test(study.plan.term).table,
    "score": lambda study, results: results.score_test(study.plan.term, n_jobs=1).table,
    "score, pairwise": lambda study, results: results.score_test_pairwise("x", n_jobs=1).table,
    "Wald": lambda study, results: results.wald_test(study.plan.term).table,
    "Wilcoxon": peer(peers.wilcoxon),
    "PyDESeq2": peer(peers.deseq2),
    "ancombc2": peer(peers.ancombc2),
}
SLOW = ("PyDESeq2", "ancombc2")


def need_estimates(methods):
    return not all("shift" in name for name in methods)
