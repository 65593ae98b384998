"""False discoveries among all 845 taxa of the Wirbel study, with its covariates permuted."""

import numpy as np
import pandas as pd
from methods import METHODS
from null_studies import Plan, Study, discoveries
from replicates import run, save

from emu_stats import EmuModel
from tests.benchmarks.workloads import wirbel

TESTS = ("shift", "jackknife", "score", "permutation", "paper's score", "paper's Wald")
PUBLISHED = {"paper's score": [0] * 5, "paper's Wald": [15, 22, 27, 31, 46]}
QUANTILES = ("least", "first quartile", "median", "third quartile", "most")


def replicate(rng):
    counts, samples, formula = wirbel()
    permuted = samples.iloc[rng.permutation(len(samples))].set_axis(samples.index)
    permuted["x"] = 1 * (permuted.pop("Group") == "CRC")
    formula = formula.replace("C(Group, Treatment('CTR'))", "x")
    results = EmuModel.from_formula(formula, permuted, counts=counts).fit()
    study = Study(counts, permuted, Plan((), formula=formula), None)
    return {name: len(discoveries(METHODS[name](study, results))) for name in TESTS}


def table():
    found = run(replicate, 20)
    for test in TESTS:
        ours = found[test].quantile(np.linspace(0, 1, 5)).map("{:g}".format)
        yield {
            "test": test,
            **dict(zip(QUANTILES, ours, strict=True)),
            "permutations with any": f"{(found[test] > 0).sum()} of {found[test].count()}",
        }
        if test in PUBLISHED:
            yield {
                "test": f"{test}, as published",
                **dict(zip(QUANTILES, PUBLISHED[test], strict=True)),
            }


if __name__ == "__main__":
    save("permutations", pd.DataFrame(table(), dtype=object).fillna("not given"))
