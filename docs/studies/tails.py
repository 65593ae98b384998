"""How often p-values beyond the permutations fall below small levels, where no taxon differs.

The first columns take further permutations as observed, and the last take null studies.
"""

from unittest.mock import patch

import numpy as np
from designs import OWN
from null_studies import draw, fit
from real_tables import PLANS
from replicates import run, save

from emu_stats.permutation import pvalues as tails
from emu_stats.permutation.sampler import BLOCK, Sampler
from emu_stats.permutation.table import sampler_for

DESIGNS = ("10 v 10", "30 v 30", "20 v 120", "shallow", "continuous", "three groups", "paired",
           "clustered", "cohorts")  # fmt: skip
LEVELS, FURTHER_BLOCKS, STUDIES, NULL_STUDIES = (1e-4, 1e-5, 1e-6), 50, 4, 40


def parts_of(test, study):
    """Return the factory and the comparison that a test hands to its sampler."""
    name, folder = OWN[test][0], {"shift": "shift", "permutation": "means"}[test]
    with patch(f"emu_stats.{folder}.test.sampler_for", wraps=sampler_for) as spy:
        method = getattr(fit(study, test == "permutation"), name)
        method(study.plan.term, strata=study.plan.strata, intervals=False, n_jobs=1)
    exchange, factory, *_ = spy.call_args_list[0].args
    return factory, exchange.comparison


def further(rng, number, design, test):
    study = draw(PLANS[design], number, False, rng)
    factory, comparison = parts_of(test, study)
    taxa, directions = np.arange(study.counts.shape[1]), comparison.x.shape[1]
    statistic = factory.at(taxa, np.zeros((directions, 1)))
    blocks = tails.TAIL_BLOCKS + FURTHER_BLOCKS
    sampler = Sampler(comparison, factory, number, blocks * BLOCK, False)
    drawn, later = np.split(sampler.first(statistic, blocks, taxa), [tails.TAIL_BLOCKS * BLOCK], 1)
    pvalues, signs = np.ones(later.shape), (1, -1) if directions == 1 else (1,)
    for sign in signs:
        sizes = np.maximum(sign * later - statistic.bandwidths[:, None] / 2, 0)
        beyond = sizes > (sign * drawn).max(axis=1, keepdims=True)
        exponential = len(signs) * tails.exponential_tail(sign * drawn, sizes)[beyond]
        pvalues[beyond] = np.maximum(exponential, tails.parametric_tail(sampler, sizes[beyond]))
    return {level: (pvalues < level).mean() / level for level in LEVELS}


def null_study(rng, number, design, test):
    study, (name, options) = draw(PLANS[design], number, False, rng), OWN[test]
    options = options | {"intervals": False, "permutations": 2048, "n_jobs": 1}
    results = fit(study, test == "permutation")
    pvalues = getattr(results, name)(study.plan.term, strata=study.plan.strata, **options).pvalues
    return {"tests": pvalues.count()} | {level: (pvalues < level).sum() for level in LEVELS}


def row(test):
    ratios = [run(further, STUDIES, True, design=k, test=test).mean() for k in DESIGNS]
    counts = sum(run(null_study, NULL_STUDIES, True, design=k, test=test).sum() for k in DESIGNS)
    worst = {f"below {k:g}": f"{max(each[k] for each in ratios):.2f}" for k in LEVELS}
    found = " / ".join(f"{counts[level]:.0f}" for level in LEVELS)
    return {"test": test, **worst, "null p-values": f"{counts['tests']:,.0f}", "below each": found}


if __name__ == "__main__":
    save("tails", map(row, ("shift", "permutation")))
