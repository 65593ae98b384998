"""Coverage of 95% score and Wald intervals, for a true log fold change of 1."""

from itertools import product

import numpy as np
from replicates import DISTRIBUTIONS, failed, null_taxon, rate, run, save

from emu_stats import EmuModel, simulate_study
from tests.oracle import smoothed_median


def replicate(rng, distribution, n):
    counts, samples, truth = simulate_study(n, 50, effect=1, distribution=distribution, rng=rng)
    taxon, b = null_taxon(counts), truth.loc["group[T.treated]"]
    results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
    score = results.score_conf_int("group", [taxon], n_jobs=1).iloc[0]
    wald = results.wald_test("group", [taxon]).table.iloc[0]
    ends = {"lower": score["lower"], "upper": score["upper"]}
    ends |= {"wald_lower": wald["lower"], "wald_upper": wald["upper"]}
    return {name: end - (b[taxon] - smoothed_median(b)) for name, end in ends.items()}


def table():
    for distribution, n in product(DISTRIBUTIONS, (10, 50)):
        found = run(replicate, 200, distribution=distribution, n=n)
        width = found["upper"] - found["lower"]
        yield {
            "counts": DISTRIBUTIONS[distribution],
            "n": n,
            "score": rate((found["lower"] <= 0) & (found["upper"] >= 0)),
            "Wald": rate((found["wald_lower"] <= 0) & (found["wald_upper"] >= 0)),
            "score unbounded": rate(np.isinf(width)),
            "median width, score": f"{width.median():.2f}",
            "median width, Wald": f"{(found['wald_upper'] - found['wald_lower']).median():.2f}",
            "failed": failed(found),
        }


if __name__ == "__main__":
    save("intervals", table())
