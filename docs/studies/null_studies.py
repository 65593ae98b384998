"""Studies with a known truth, made from real tables by labelling their samples at random."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from emu_stats import EmuModel

TABLES = ("wirbel", "kostic", "ravel", "turnbaugh")
FEWEST_READS, MOST_TAXA, FOLD = 500, 300, 10


class Plan(NamedTuple):
    """How samples are drawn, labelled and changed. ``sizes`` counts units by label."""

    sizes: tuple[int, ...]
    unit: str | None = None
    tables: tuple[str, ...] = TABLES
    formula: str = "~ x"
    depth: float = 1.0
    strata: str | None = None
    # Replaces the drawing of ``sizes``, from the samples and a generator.
    labels: Callable | None = None
    # Of the commoner taxa, the shares that rise and that fall.
    rising: float = 0.1
    falling: float = 0.1
    # How many of the largest taxa rise too.
    blooms: int = 0
    # Smaller counts become 0, as a denoiser leaves them.
    least: int = 1
    # Each taxon's counts below a limit of its own, of half to twice this, become 0.
    limit: float = 0
    # Which samples are drawn from, as a query for each table.
    among: tuple[str, ...] | None = None
    # Which samples have the lesser depth, if not those that the tested term marks.
    shallow: str | None = None

    @property
    def term(self):
        """The tested term: an interaction if there is one, or else x."""
        return self.formula.removeprefix("~ ").replace(" * ", ":") if "*" in self.formula else "x"


def cohorts(samples, rng):
    """Take 25 samples of each real cohort, of which 4 to 21 become cases."""
    chosen = samples.sample(frac=1, random_state=rng).rename(columns={"Study": "study"})
    chosen = chosen.groupby("study").head(25)
    names = chosen["study"].unique()
    cases = dict(zip(names, rng.permutation(np.linspace(4, 21, len(names))), strict=True))
    return chosen.assign(x=1 * (chosen.groupby("study").cumcount() < chosen["study"].map(cases)))


def two_by_two(samples, rng):
    return samples.sample(80, random_state=rng).assign(
        x=np.arange(80) % 2, site=np.arange(80) // 40
    )


def matched_sets(samples, rng):
    """Make 30 sets of one case and three controls."""
    chosen = samples.sample(120, random_state=rng)
    return chosen.assign(set=np.arange(120) // 4, x=1 * (np.arange(120) % 4 == 0))


def visits(samples, rng):
    """Take a window of 8 consecutive visits from each of up to 24 subjects, in two arms."""
    subjects = rng.permutation(np.array(samples["subject"].unique()))[:24]
    chosen = samples[samples["subject"].isin(subjects)].sort_values("day")
    of_each = chosen.groupby("subject")
    skipped = of_each.size().map(lambda size: rng.integers(max(size - 8, 0) + 1))
    visit = of_each.cumcount() - chosen["subject"].map(skipped)
    arm = chosen["subject"].isin(subjects[::2]) * 1
    return chosen.assign(visit=visit, time=visit / 7, x=arm)[visit.between(0, 7)]


def crossover(samples, rng):
    chosen = visits(samples, rng)
    period = chosen["visit"] // 4
    return chosen.assign(period=period, x=1 * (period == chosen["x"]))


def switch(samples, rng):
    """Begin an exposure at another visit in each subject."""
    chosen = visits(samples, rng)
    begins = chosen.groupby("subject")["visit"].transform(lambda _: rng.integers(2, 7))
    return chosen.assign(x=1 * (chosen["visit"] >= begins))


def dropout(samples, rng):
    """Follow one arm for half as long as the other."""
    return visits(samples, rng).query("x == 1 or visit < 4")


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
    "cohorts": Plan((), None, ("wirbel", "sze"), "~ x + study", labels=cohorts),
    "one way": Plan((50, 50), rising=0.3, falling=0),
    "bloom": Plan((50, 50), rising=0.05, falling=0.05, blooms=3),
    "denoised": Plan((40, 40), tables=("wirbel", "infants"), depth=0.25, least=4),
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
    "2 x 2, one cell shallow": Plan((), formula="~ x * site", depth=0.2, labels=two_by_two),
    "one site's cases shallow": Plan(
        (), formula="~ x + site", depth=0.2, labels=two_by_two, shallow="x * site"
    ),
}
SERIES = Plan((), "subject", ("infants", "daily"), labels=visits)
# Infants change with age, so an exposure that only begins is no null there.
ADULTS = SERIES._replace(tables=("daily",))
REPEATED = {
    "arms, 8 visits": SERIES._replace(formula="~ x + time"),
    "arms by time": SERIES._replace(formula="~ x * time"),
    "arms by time, dropout": ADULTS._replace(formula="~ x * time", labels=dropout),
    "crossover": SERIES._replace(formula="~ x + period", labels=crossover),
    "exposure begins": ADULTS._replace(labels=switch),
    "matched sets, strata": Plan((), labels=matched_sets, strata="set"),
}


class Study(NamedTuple):
    """A table, its labels, and each taxon's true log fold change."""

    counts: pd.DataFrame
    samples: pd.DataFrame
    plan: Plan
    truth: pd.Series

    @property
    def changed(self):
        """Which taxa truly change."""
        return self.truth != 0


@cache
def real_table(name):
    folder = Path(os.environ["EMU_STATS_DATA"]) / name
    counts = pd.read_csv(folder / "counts.csv", index_col=0)
    deep = counts.index[counts.sum(axis=1) >= FEWEST_READS]
    return counts.loc[deep], pd.read_csv(folder / "samples.csv", index_col=0).loc[deep]


def label(plan, samples, rng):
    if plan.labels:
        return plan.labels(samples, rng)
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
    """Make one study. With ``signal``, some of the taxa seen in 20% of samples change."""
    counts, samples = real_table(plan.tables[number % len(plan.tables)])
    if plan.among:
        samples = samples.query(plan.among[number % len(plan.tables)])
    samples = label(plan, samples, rng)
    counts = counts.loc[samples.index].astype(int)
    prevalence = (counts > 0).mean().nlargest(MOST_TAXA)
    counts, lot = counts[prevalence.index], rng.random(len(prevalence))
    changed = signal & (prevalence >= 0.2) & (lot < plan.rising + plan.falling)
    largest = counts.columns.isin(counts.sum().nlargest(plan.blooms).index)
    up = changed & (lot < plan.rising) | signal & largest
    down = changed & ~up
    exposed = samples[plan.term.split(":")].prod(axis=1)
    counts = implant(counts, exposed, up, down, rng)
    if "batch" in plan.formula:
        lot = rng.random(len(prevalence))
        counts = implant(counts, samples["batch"], lot < 0.15, lot > 0.85, rng)
    shallow = samples.eval(plan.shallow) if plan.shallow else exposed
    counts[:] = rng.binomial(counts, np.where(shallow.to_frame() == 1, plan.depth, 1))
    counts[counts < plan.least] = 0
    if plan.limit:
        counts *= counts >= plan.limit * 2 ** rng.uniform(-1, 1, counts.shape[1])
    counts = counts.loc[counts.any(axis=1), counts.any()]
    truth = np.log(FOLD) * (1 * up - down)
    return Study(counts, samples.loc[counts.index], plan, truth[counts.columns])


def fit(study, estimated=True):
    """Fit the model, or leave out the estimates, which the shift test does not need."""
    plan = study.plan
    return EmuModel.from_formula(
        plan.formula, study.samples, counts=study.counts, groups=plan.unit
    ).fit(maxiter=None if estimated else 0)


def discoveries(table):
    """List the rows found at a false discovery rate of 0.1: a pool has q-values of its own."""
    if "pooled_pvalue" in table:
        return table.index[table["qvalue"] <= 0.1]
    pvalues = table["pvalue"].dropna()
    return pvalues.index[false_discovery_control(pvalues) <= 0.1] if len(pvalues) else pvalues.index


def score(study, table):
    """Judge a table of tests."""
    pvalues, found = table["pvalue"].dropna(), discoveries(table)
    true = int(study.changed[found].sum())
    return {
        "any": len(found) > true,
        "p05": (pvalues < 0.05).mean(),
        "fdr": (len(found) - true) / max(1, len(found)),
        "power": true / study.changed.sum() if study.changed.any() else np.nan,
    }
