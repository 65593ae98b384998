"""Rejection rates at three points of the null, where we differ from the paper at n = 10."""

import numpy as np
from replicates import DISTRIBUTIONS, failed, null_taxon, rate, run, save
from scipy.stats import chi2

from emu_stats import EmuModel, simulate_study
from tests import oracle
from tests.studies import arrays

SOLVERS = {"best": "newton", "local": "augmented_lagrangian"}
SETTINGS = [("zinb", 10, 0), *((d, J, 5) for d in DISTRIBUTIONS for J in (10, 50))]


def moved_alone(results, taxon):
    """Return the p-value and the drop where only the tested taxon goes to the centre."""
    X, Ya, B = arrays(results)
    j, g, B0 = results.params.columns.get_loc(taxon), oracle.smoothed_median, B.copy()
    B0[1, j] = g(np.delete(B[1], j))
    for _ in range(200):
        B0[0] += np.log(Ya.sum(axis=0) / oracle.means(X, Ya, B0).sum(axis=0))
    statistic = oracle.score_statistic(X, Ya, B0, np.eye(2)[[1]], j, g)
    return chi2.sf(statistic, 1), oracle.loglike(X, Ya, B) - oracle.loglike(X, Ya, B0)


def replicate(rng, distribution, J, n, effect):
    counts, samples, _ = simulate_study(n, J, effect=effect, distribution=distribution, rng=rng)
    results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
    taxon, found = null_taxon(counts), {}
    for name, solver in SOLVERS.items():
        row = results.score_test("group", [taxon], solver=solver).table.iloc[0]
        found[name], found[f"{name} drop"] = row["pvalue"], row["loglike_drop"]
    found["alone"], found["alone drop"] = moved_alone(results, taxon)
    return found


def table():
    for distribution, J, effect in SETTINGS:
        setting = {"distribution": distribution, "J": J, "n": 10, "effect": effect}
        found = run(replicate, 500 if effect else 1000, **setting)
        points = [*SOLVERS, "alone"]
        yield {
            "counts": DISTRIBUTIONS[distribution],
            "J": J,
            "effect": effect,
            **{name: rate(found[name] <= 0.05) for name in points},
            "mean drop": " / ".join(f"{found[f'{name} drop'].mean():.1f}" for name in points),
            "failed": failed(found),
        }


if __name__ == "__main__":
    save("local_optimum", table())
