"""Type 1 error of a joint test and of a contrast, in three equal groups."""

from itertools import product

import numpy as np
import pandas as pd
import patsy
from replicates import DISTRIBUTIONS, failed, null_taxon, pvalues, rate, run, save

from emu_stats import EmuModel, simulate_study


def replicate(rng, distribution, n):
    samples = pd.DataFrame({"arm": np.repeat(["a", "b", "c"], n // 3)})
    intercepts, curve = simulate_study(n_taxa=50, rng=0).coefficients.to_numpy()
    # Multiples of one symmetric curve, so that every contrast is centred at 0.
    counts = simulate_study(
        design=patsy.dmatrix("~ arm", samples, return_type="dataframe"),
        coefficients=[intercepts, curve, 0.5 * curve],
        distribution=distribution,
        rng=rng,
    ).counts
    results = EmuModel.from_formula("~ arm", samples, counts=counts).fit()
    found = {}
    for name, hypothesis in (("joint", "arm"), ("contrast", "arm[T.c] - arm[T.b]")):
        tests = pvalues(results, hypothesis, null_taxon(counts))
        found |= {f"{name}, {test}": p for test, p in tests.items()}
    return found


def table():
    for distribution, n in product(DISTRIBUTIONS, (15, 60, 240)):
        found = run(replicate, 400, distribution=distribution, n=n)
        rates = {name: rate(found[name] <= 0.05) for name in found}
        yield {"counts": DISTRIBUTIONS[distribution], "n": n, **rates, "failed": failed(found)}


if __name__ == "__main__":
    save("hypotheses", table(), ["counts", "n"])
