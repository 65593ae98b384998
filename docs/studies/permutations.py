"""False discoveries among all 845 taxa of the Wirbel study, with its covariates permuted."""

import numpy as np
import pandas as pd
from methods import jackknife
from replicates import chosen, failed, run, save

from emu_stats import EmuModel
from tests.benchmarks.workloads import wirbel

PAPER = {
    "shift": None,
    "permutation": None,
    "jackknife": None,
    "score": [0] * 5,
    "Wald": [15, 22, 27, 31, 46],
}


def replicate(rng):
    counts, samples, formula = wirbel()
    permuted = samples.iloc[rng.permutation(len(samples))].set_axis(samples.index)
    results = EmuModel.from_formula(formula, permuted, counts=counts).fit()
    if not results.converged:
        return {}
    makers = {
        "shift": lambda: results.shift_test("Group", intervals=False, n_jobs=1),
        "permutation": lambda: results.permutation_test("Group", intervals=False, n_jobs=1),
        "jackknife": lambda: jackknife(results).wald_test("Group"),
        "score": lambda: results.score_test("Group", n_jobs=1),
        "Wald": lambda: results.wald_test("Group"),
    }
    tests = {name: makers[name]() for name in chosen(makers)}
    found = {name: (each.table["qvalue"] <= 0.1).sum() for name, each in tests.items()}
    return found | {f"{name} without p": each.pvalues.isna().sum() for name, each in tests.items()}


def table():
    found = run(replicate, 20)
    names = ["least", "first quartile", "median", "third quartile", "most"]
    for test in chosen(PAPER):
        published = PAPER[test]
        ours = found[test].quantile(np.linspace(0, 1, 5)).map("{:g}".format)
        yield {
            "test": test,
            **dict(zip(names, ours, strict=True)),
            "permutations with any": f"{(found[test] > 0).sum()} of {len(found)}",
            "failed fits": failed(found),
            "failed tests": int(found[f"{test} without p"].sum()),
        }
        if published:
            yield {"test": f"paper's {test}", **dict(zip(names, published, strict=True))}


if __name__ == "__main__":
    save("permutations", pd.DataFrame(table(), dtype=object).fillna("not given"), ["test"])
