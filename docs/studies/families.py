"""Error rates of several comparisons under one correction, on real tables with random labels."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from designs import TESTED_FOLD, Design, draw, grid, listed
from experiments import STUDIES, percent
from null_studies import cohorts, real_table, visits
from replicates import run, save

from emu_stats import differential_abundance

QUICK = {"intervals": False, "n_jobs": 1}
FOUR_GROUPS = Design(grid(4, x=range(4)), "~ C(x)", tested="x == 1", taxa=150)
SCREENED = Design(listed(x=np.arange(40) % 2), "~ 1", tables=("kostic", "wirbel"), taxa=150)
CORRELATION = 0.8


def judged(table, truth):
    found = (table["qvalue"] <= 0.1).to_numpy()
    return {
        "any": (found & ~truth).any(),
        "fdr": (found & ~truth).sum() / max(1, found.sum()),
        "power": found[truth].mean() if truth.any() else np.nan,
    }


def levels(rng, number, signal, compare):
    """Change one of four groups. Against the rest, that makes every level differ."""
    counts, samples, design, truth = draw(FOUR_GROUPS, number, signal, rng)
    tests = differential_abundance(design.formula, samples, counts=counts, compare=compare, **QUICK)
    index = tests.table.index
    involved = compare == "rest" or index.get_level_values(0).str.contains("1")
    return judged(tests.table, (truth[index.get_level_values(1)] != 0).to_numpy() & involved)


def screen(rng, number, signal):
    """Screen the variable that matters, and five that go only with each other and have gaps."""
    counts, samples, _, truth = draw(SCREENED, number, signal, rng)
    common, own = rng.normal(size=(len(samples), 1)), rng.normal(size=(len(samples), 5))
    values = np.exp(np.sqrt(CORRELATION) * common + np.sqrt(1 - CORRELATION) * own)
    values[rng.random(values.shape) < 0.1] = np.nan
    variables = pd.DataFrame(values, samples.index).add_prefix("v").assign(v5=samples["x"])
    table = differential_abundance("~ 1", samples, counts=counts, screen=variables, **QUICK).table
    changed = (truth[table.index.get_level_values(1)] != 0).to_numpy()
    return judged(table, changed & (table.index.get_level_values(0) == "v5"))


def taxonomy():
    table = pd.read_csv(Path(os.environ["EMU_STATS_DATA"]) / "wirbel/taxonomy.csv", index_col=0)
    return table[["phylum", "class", "order", "family", "genus"]].dropna()


def ranks(rng, number, signal):
    """Change a tenth of the genera, and so every higher taxon that holds one."""
    lineages = taxonomy()
    counts = real_table("wirbel")[0][lineages.index].sample(40, random_state=rng).astype(int)
    samples = pd.DataFrame({"x": np.arange(40) % 2}, counts.index)
    genera = pd.Series(lineages["genus"].unique()).sample(frac=0.1 * signal, random_state=rng)
    signs = lineages["genus"].map(pd.Series(rng.choice([-1, 1], len(genera)), genera)).fillna(0)
    effects = np.log(TESTED_FOLD) * np.outer(samples["x"], signs)
    counts[:] = rng.binomial(counts, np.exp(effects - effects.max(axis=0)))
    tests = differential_abundance(
        "~ x", samples, counts=counts, taxonomy=lineages, rank="all", **QUICK
    )
    changed = lineages[signs != 0]
    # A name that recurs in the taxonomy has its rank or its parent in brackets.
    names = tests.table.index.str.replace(r" \(.*", "", regex=True)
    pairs = zip(tests.table["rank"], names, strict=True)
    return judged(tests.table, np.array([name in set(changed[rank]) for rank, name in pairs]))


def at_each(rng, number, signal, table):
    """Compare arms in each cohort, or in each half of a time series. They differ in one only."""
    counts, samples = real_table(table)
    if table == "sze":
        samples, groups = cohorts(samples, rng).rename(columns={"study": "part"}), None
    else:
        samples, groups = visits(samples, rng), "subject"
        samples["part"] = np.where(samples["visit"] < 4, "early", "late")
    counts = counts.loc[samples.index].astype(int)
    counts = counts[(counts > 0).sum().nlargest(150).index]
    parts = sorted(samples["part"].unique())
    changed = parts[number % len(parts)]
    signs = signal * rng.choice([-1, 0, 1], counts.shape[1], p=[0.1, 0.8, 0.1])
    inside = (samples["part"] == changed).to_numpy()
    effects = np.log(TESTED_FOLD) * np.outer(samples["x"][inside], signs)
    counts[inside] = rng.binomial(counts[inside], np.exp(effects - effects.max(axis=0)))
    found = differential_abundance(
        "~ x * part", samples, counts=counts, groups=groups, at={"part": parts}, **QUICK
    ).table
    labels, taxa = (found.index.get_level_values(k) for k in (0, 1))
    truth = pd.Series(signs != 0, counts.columns)[taxa].to_numpy() & labels.str.endswith(changed)
    return judged(found, truth)


FAMILIES = {
    "four groups of 4, against the baseline": (levels, {"compare": "baseline"}),
    "four groups of 4, every pair": (levels, {"compare": "pairwise"}),
    "four groups of 4, against the rest": (levels, {"compare": "rest"}),
    "a screen of six variables, 40 samples": (screen, {}),
    "five ranks, 20 v 20": (ranks, {}),
    "in each of six cohorts of 25": (at_each, {"table": "sze"}),
    "early and late, in 24 infants": (at_each, {"table": "infants"}),
}


def rows():
    for name, (replicate, setting) in FAMILIES.items():
        null, signal = (
            run(replicate, STUDIES, True, signal=k, **setting).astype(float).mean() for k in (0, 1)
        )
        yield {
            "family": name,
            "null studies": percent(null["any"], True),
            "FDR": percent(signal["fdr"], True),
            "power": percent(signal["power"]),
        }


if __name__ == "__main__":
    save("families", rows())
