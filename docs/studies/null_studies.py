"""Studies with a known truth, made from real tables by labelling their samples at random."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

TABLES = ("wirbel", "kostic", "ravel", "turnbaugh")
FEWEST_READS, MOST_TAXA, FOLD = 500, 300, 10


class Plan(NamedTuple):
    """How samples are drawn and labelled. ``sizes`` counts samples, pairs or families by label."""

    sizes: tuple[int, ...]
    unit: str | None = None
    tables: tuple[str, ...] = TABLES
    formula: str = "~ x"
    depth: float = 1.0
    strata: str | None = None


SCENARIOS = {
    "10 v 10": Plan((10, 10)),
    "30 v 30": Plan((30, 30)),
    "20 v 120": Plan((120, 20)),
    "shallow": Plan((30, 30), depth=0.1),
    "confounded": Plan((40, 40), formula="~ x + batch"),
    "continuous": Plan((80,)),
    "three groups": Plan((15, 30, 45), formula="~ C(x)"),
    "paired": Plan((30,), "subject", ("kostic", "turnbaugh")),
    "clustered": Plan((20, 10), "family", ("turnbaugh",)),
}
# Unequal depths, together with the other difficulties. A depth of 0.2 thins the second group.
HARDER = {
    "20 deep v 120": Plan((20, 120), depth=0.2),
    "30 deep v 60": Plan((30, 60), depth=0.2),
    "20 shallow v 120": Plan((120, 20), depth=0.2),
    "confounded, shallow": SCENARIOS["confounded"]._replace(depth=0.2),
    "strata, shallow": Plan((40, 40), depth=0.2, strata="batch"),
    "three groups, one shallow": SCENARIOS["three groups"]._replace(depth=0.2),
    "paired, shallow": SCENARIOS["paired"]._replace(depth=0.2),
    "clustered, 8 deep v 22": Plan((8, 22), "family", ("turnbaugh",), depth=0.2),
    "treatment by time": SCENARIOS["paired"]._replace(formula="~ x * arm"),
    "treatment by time, shallow": SCENARIOS["paired"]._replace(formula="~ x * arm", depth=0.2),
}


class Study(NamedTuple):
    """A table, its labels, and which taxa truly change."""

    counts: pd.DataFrame
    samples: pd.DataFrame
    plan: Plan
    changed: pd.Series


@cache
def real_table(name):
    folder = Path(os.environ["EMU_STATS_DATA"]) / name
    counts = pd.read_csv(folder / "counts.csv", index_col=0)
    deep = counts.index[counts.sum(axis=1) >= FEWEST_READS]
    return counts.loc[deep], pd.read_csv(folder / "samples.csv", index_col=0).loc[deep]


def label(plan, samples, rng):
    units = samples[plan.unit] if plan.unit else samples.index.to_series()
    if plan.unit == "subject":
        units = units[units.map(units.value_counts()) == 2]
    chosen = rng.permutation(np.array(units.unique()))[: sum(plan.sizes)]
    arm = dict(zip(chosen, np.repeat(range(len(plan.sizes)), plan.sizes), strict=True))
    labelled = samples.assign(x=units.map(arm)).dropna(subset="x").sample(frac=1, random_state=rng)
    if plan.unit == "subject":
        labelled["x"] = labelled.groupby("subject").cumcount()
        labelled["arm"] = pd.factorize(labelled["subject"])[0] % 2
    elif len(plan.sizes) == 1:
        return labelled.assign(x=rng.exponential(size=len(labelled)))
    labelled["x"] = labelled["x"].astype(int)
    return labelled.assign(batch=(labelled["x"] + (rng.random(len(labelled)) < 0.2)) % 2)


def implant(counts, along, up, down, rng):
    """Change taxa by discarding reads, so that none is invented."""
    position = np.clip(along / along.quantile(0.9), 0, 1).to_numpy()
    loss = np.outer(position, down) + np.outer(1 - position, up)
    return pd.DataFrame(rng.binomial(counts, FOLD**-loss), counts.index, counts.columns)


def draw(plan, number, signal, rng):
    """Make one study. With ``signal``, a fifth of the taxa seen in 20% of samples change."""
    counts, samples = real_table(plan.tables[number % len(plan.tables)])
    samples = label(plan, samples, rng)
    counts = counts.loc[samples.index].astype(int)
    prevalence = (counts > 0).mean().nlargest(MOST_TAXA)
    counts, lot = counts[prevalence.index], rng.random(len(prevalence))
    changed = signal & (prevalence >= 0.2) & (lot < 0.2)
    exposed = samples["x"] * (samples["arm"] if "arm" in plan.formula else 1)
    counts = implant(counts, exposed, changed & (lot < 0.1), changed & (lot >= 0.1), rng)
    if "batch" in plan.formula:
        lot = rng.random(len(prevalence))
        counts = implant(counts, samples["batch"], lot < 0.15, lot > 0.85, rng)
    counts[:] = rng.binomial(counts, np.where(exposed.to_frame() == 1, plan.depth, 1))
    counts = counts.loc[counts.any(axis=1), counts.any()]
    return Study(counts, samples.loc[counts.index], plan, changed[counts.columns])


def score(study, pvalues):
    """Judge p-values at a false discovery rate of 0.1."""
    from scipy.stats import false_discovery_control

    pvalues = pvalues.dropna()
    found = pvalues.index[false_discovery_control(pvalues) <= 0.1] if len(pvalues) else []
    true = int(study.changed[found].sum())
    return {
        "any": len(found) > true,
        "p05": (pvalues < 0.05).mean(),
        "fdr": (len(found) - true) / max(1, len(found)),
        "power": true / study.changed.sum() if study.changed.any() else np.nan,
    }
