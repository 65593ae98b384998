"""Type 1 error where two groups have equal means, and one is ten times as dispersed."""

import numpy as np
import pandas as pd
from replicates import chosen, run, save

from emu_stats import EmuModel


def replicate(rng, steady, noisy):
    x = np.repeat([0, 1], [steady, noisy])
    size = np.where(x == 1, 0.2, 2.0)[:, None]
    means = np.exp(rng.normal(3, 1, 100) + rng.normal(0, 0.5, (len(x), 1)))
    counts = rng.poisson(means * rng.gamma(size, 1 / size, means.shape))
    results = EmuModel.from_formula("~ x", pd.DataFrame({"x": x}), counts=counts).fit()
    makers = {
        "permutation": lambda: results.permutation_test("x", intervals=False, n_jobs=1),
        "jackknife": lambda: results.wald_test("x"),
        "score": lambda: results.score_test("x", n_jobs=1),
    }
    return {name: (makers[name]().pvalues <= 0.05).mean() for name in chosen(makers)}


def table():
    for steady, noisy in ((10, 10), (30, 30), (100, 100), (60, 20), (20, 60)):
        found = run(replicate, 20, steady=steady, noisy=noisy)
        rates = {name: f"{v.mean():.3f} \u00b1 {v.sem():.3f}" for name, v in found.items()}
        yield {"steady samples": steady, "noisy samples": noisy, **rates}


if __name__ == "__main__":
    save("dispersion", table(), ["steady samples", "noisy samples"])
