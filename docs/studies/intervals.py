"""Coverage and width of 95% intervals, on real tables with random labels and known changes."""

import numpy as np
import pandas as pd
from methods import need_estimates, sandwich
from null_studies import SCENARIOS, draw, fit
from replicates import chosen, run, save

CHOSEN = ("10 v 10", "30 v 30", "20 v 120", "shallow", "paired")
STUDIES, COMMON = 80, 12
# Score intervals are slow, so they get a few taxa of each kind from a study.
SCORED = 5
KINDS = chosen(["shift", "jackknife", "permutation", "paper's score", "paper's Wald"])


def replicate(rng, number, scenario):
    study = draw(SCENARIOS[scenario], number, True, rng)
    results, changed = fit(study, need_estimates(KINDS)), study.changed
    few = changed.sample(frac=1, random_state=rng).groupby(changed).head(SCORED).index
    makers = {
        "shift": lambda: results.shift_test("x", n_jobs=1).table,
        "permutation": lambda: results.permutation_test("x", n_jobs=1).table,
        "jackknife": lambda: results.wald_test("x").table,
        "paper's score": lambda: results.score_conf_int("x", list(few), guard=False, n_jobs=1),
        "paper's Wald": lambda: sandwich(results).wald_test("x").table,
    }
    tables = {name: makers[name]() for name in KINDS}
    facts = {"truth": study.truth, "common": (study.counts > 0).sum() >= COMMON}
    ends = {name: table[["lower", "upper"]].assign(**facts) for name, table in tables.items()}
    return {"ends": pd.concat(ends, names=["interval", "taxon"])}


def table():
    for scenario in CHOSEN:
        ends = pd.concat(list(run(replicate, STUDIES, True, scenario=scenario)["ends"]))
        for name, each in ends.groupby("interval", sort=False):
            covers = each["truth"].between(each["lower"], each["upper"])
            width = each["upper"] - each["lower"]
            changed = each["truth"] != 0
            common = each["common"]
            yield {
                "scenario": scenario,
                "interval": name,
                "covers, changed": f"{covers[changed].mean():.0%}",
                "covers, unchanged": f"{covers[~changed].mean():.0%}",
                "median width, common": f"{width[common].median():.1f}",
                "unbounded, common": f"{np.isinf(width[common]).mean():.0%}",
                "unbounded, rare": f"{np.isinf(width[~common]).mean():.0%}",
            }


if __name__ == "__main__":
    save("intervals", table(), ["scenario", "interval"])
