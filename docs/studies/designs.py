"""Experiments laid out on real tables, in which every effect is known on the log scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from null_studies import MOST_TAXA, real_table

from emu_stats import EmuModel, Reference

PEOPLE = ("wirbel", "kostic", "turnbaugh")
# Parts of tables whose samples are as alike as an experiment's replicates.
REPLICATES = {
    "soil": "amendment == 0 and visit > 0",
    "mice": "diet == 'plant'",
    "daily": "subject == 19",
}
TESTED_FOLD, OTHER_FOLD = 10, 5


class Design(NamedTuple):
    """``tested`` and ``others`` are expressions, along which a fifth and 30% of the taxa change."""

    labels: Callable
    formula: str
    hypothesis: str = "x"
    tested: str = "x"
    others: tuple[str, ...] = ()
    tables: tuple[str, ...] = tuple(REPLICATES)
    groups: str | None = None
    at: dict | None = None
    # The share of its reads that each sample keeps, as an expression.
    depth: str = "1"
    loads: bool = False
    pairwise: bool = False
    changing: float = 0.2
    taxa: int = MOST_TAXA
    # Whether one common taxon that does not change is the reference.
    reference: bool = False


class Experiment(NamedTuple):
    """A table, its labels, and each taxon's true log fold change."""

    counts: pd.DataFrame
    samples: pd.DataFrame
    design: Design
    truth: pd.Series


def grid(replicates, **levels):
    """Give samples at random to each combination of the levels."""
    cells = pd.MultiIndex.from_product([*levels.values(), range(replicates)], names=[*levels, "k"])
    return listed(**cells.to_frame(index=False))


def listed(**columns):
    def draw(samples, rng):
        chosen = samples.sample(len(next(iter(columns.values()))), random_state=rng)
        return chosen.assign(**{name: np.asarray(values) for name, values in columns.items()})

    return draw


def followed(subjects, times, treated=None):
    """Take real subjects' successive visits, and put the first ``treated`` of them in one arm."""

    def draw(samples, rng):
        sizes = samples["subject"].value_counts()
        chosen = rng.choice(sizes.index[sizes >= len(times)], subjects, replace=False)
        parts = [samples[samples["subject"] == each].sort_values("day") for each in chosen]
        parts = [part.iloc[rng.integers(len(part) - len(times) + 1) :] for part in parts]
        arms = np.arange(subjects) < (treated or subjects // 2)
        return pd.concat(
            part.head(len(times)).assign(t=times, x=int(arm))
            for part, arm in zip(parts, arms, strict=True)
        )

    return draw


def real_cohorts(count, size, arms=2):
    def draw(samples, rng):
        names = rng.choice(["baxter", "ahn", "hale", "zeller"], count, replace=False)
        parts = [samples[samples["study"] == name].sample(size, random_state=rng) for name in names]
        x = np.arange(size) % arms
        return pd.concat(part.assign(z=k, x=x) for k, part in enumerate(parts))

    return draw


def draw(design, number, signal, rng):
    """Make one experiment. Reads are discarded, and never invented."""
    name = design.tables[number % len(design.tables)]
    counts, samples = real_table(name)
    alike = design.tables == tuple(REPLICATES)
    samples = design.labels(samples.query(REPLICATES[name]) if alike else samples, rng)
    counts = counts.loc[samples.index].astype(int)
    prevalence = (counts > 0).mean().nlargest(design.taxa)
    counts, J = counts[prevalence.index], len(prevalence)

    def along(expression):
        return np.broadcast_to(np.asarray(samples.eval(expression), float), len(samples))

    changed = signal * (prevalence >= 0.2) * (rng.random(J) < design.changing)
    truth = np.log(TESTED_FOLD) * changed * rng.choice([-1, 1], J)
    effects = np.outer(along(design.tested), truth)
    for other in design.others:
        signs = rng.choice([-1, 0, 1], J, p=[0.15, 0.7, 0.15])
        effects += np.outer(along(other), np.log(OTHER_FOLD) * signs)
    kept = rng.binomial(counts, np.exp(effects - effects.max(axis=0)))
    samples = samples.assign(cells=kept.sum(axis=1) / counts.sum(axis=1))
    kept = rng.binomial(kept, along(design.depth)[:, None])
    counts = pd.DataFrame(kept, counts.index, counts.columns).loc[
        kept.any(axis=1), kept.any(axis=0)
    ]
    return Experiment(counts, samples.loc[counts.index], design, truth[counts.columns])


def fit(experiment, estimated=True):
    """Fit the model, or leave out the estimates, which the shift test does not need."""
    counts, samples, design, truth = experiment
    model = EmuModel.from_formula(design.formula, samples, counts=counts, groups=design.groups)
    steady = counts.loc[:, truth == 0].min().idxmax() if design.reference else None
    constraint = "smoothed_median" if steady is None else Reference(steady)
    return model.fit(constraint, maxiter=None if estimated else 0)


def tested(experiment, results, name, **options):
    """Return a test's table. Of pairwise ones, the two levels' pair stands for the changes."""
    design = experiment.design
    if name != "wald_test":
        options["n_jobs"] = 1
    options |= {"load": "cells"} if design.loads and name == "shift_test" else {}
    test = getattr(results, name + "_pairwise" * design.pairwise)
    return test(design.hypothesis, at=design.at, **options).table


def judge(experiment, table):
    """Judge a table at a false discovery rate of 0.1. In pairwise tests, level 1 changes."""
    truth = experiment.truth[table.index.get_level_values(-1)].to_numpy()
    if table.index.nlevels > 1:
        pairs = table.index.get_level_values(0).str
        truth = truth * (1.0 * pairs.startswith("1") - pairs.endswith("1"))
    found, changed = (table["qvalue"] <= 0.1).to_numpy(), truth != 0
    judged = {
        "any": (found & ~changed).any(),
        "fdr": (found & ~changed).sum() / max(1, found.sum()),
        "power": found[changed].mean() if changed.any() else np.nan,
    }
    if "lower" in table and (known := table["lower"].notna().to_numpy()).any():
        covers = ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()
        bounded = np.isfinite(table["upper"] - table["lower"])[table["prevalence"] >= 0.5]
        judged |= {"covers": covers[known & ~changed].mean(), "bounded": bounded.mean()}
        judged["covers changed"] = covers[known & changed].mean() if changed.any() else np.nan
    return judged


# Our tests, with the method and the options of each.
OWN = {
    "shift": ("shift_test", {}),
    "permutation": ("permutation_test", {"permutations": 4000}),
    "jackknife": ("wald_test", {}),
}
TWO, DAYS = (0, 1), np.array([0, 0.4, 0.7, 1])
_ROWS = np.arange(120)
_CROSSED = Design(grid(5, x=TWO, z=TWO), "~ x * z", "x:z", "x * z", ("x", "z"))
_COHORTS = _CROSSED._replace(labels=real_cohorts(2, 80), others=("x",), tables=("sze",))
_COURSE = Design(
    followed(20, DAYS), "~ x * t", "x:t", "x * t", ("x", "2 * t"), ("daily",), "subject"
)
CROSSED = {
    "2 x 2 of 5": _CROSSED,
    "2 x 2 of 5, loads": _CROSSED._replace(loads=True),
    "2 x 2 x 2 of 3": Design(
        grid(3, x=TWO, z=TWO, w=TWO), "~ x * z * w", "x:z:w", "x * z * w", ("x", "z", "x * w")
    ),
    "two cohorts": _COHORTS,
    "four cohorts, joint": _COHORTS._replace(
        labels=real_cohorts(4, 50), formula="~ x * C(z)", tested="x * (z == 1)"
    ),
    "arms by time": _COURSE,
    "arms by spline of time, joint": _COURSE._replace(
        labels=followed(20, np.linspace(0, 1, 6)), formula="~ x * bs(t, df=3)"
    ),
    "arms on the last day": _COURSE._replace(
        hypothesis="x", at={"t": 1}, tested="x", others=("x * (t - 1)", "2 * t")
    ),
    "three arms on the last day, pairwise": Design(
        grid(3, x=(0, 1, 2), t=(0, 0.5, 1)), "~ C(x) * t", "x", "x == 1",
        ("(x == 2) * (t - 1)", "2 * t"), at={"t": 1}, pairwise=True,
    ),
    "a curve beside a slope": Design(
        grid(5, x=np.linspace(-1, 1, 5)), "~ x + I(x**2)", "I(x**2)", "x**2", ("x",)
    ),
    "a late exposure beside a trend": Design(
        listed(t=np.linspace(0, 1, 120), x=1 * (_ROWS >= 90)), "~ x + t",
        others=("3 * t",), tables=PEOPLE,
    ),
}  # fmt: skip

_TWO_GROUPS = Design(grid(3, x=TWO), "~ x")
SMALL = {
    "3 v 3": _TWO_GROUPS,
    "4 v 4": _TWO_GROUPS._replace(labels=grid(4, x=TWO)),
    "6 v 6": _TWO_GROUPS._replace(labels=grid(6, x=TWO)),
    "3 v 7": _TWO_GROUPS._replace(labels=listed(x=[1] * 3 + [0] * 7)),
    "4 v 4, one group shallow": Design(grid(4, x=TWO), "~ x", depth="1 - 0.75 * x"),
    "4 v 4 in two batches": Design(grid(2, x=TWO, z=TWO), "~ x + z", others=("z",)),
}
LIMITS = {
    "2 v 2": _TWO_GROUPS._replace(labels=grid(2, x=TWO)),
    "2 v 3": _TWO_GROUPS._replace(labels=listed(x=[0, 0, 1, 1, 1])),
    "1 v 9": _TWO_GROUPS._replace(labels=listed(x=[1] + [0] * 9)),
    "2 cages v 2": Design(followed(4, range(3)), "~ x", tables=("daily",), groups="subject"),
    "3 v 3, five taxa": _TWO_GROUPS._replace(taxa=5),
    "3 v 3, one outlying sample": Design(grid(3, x=TWO), "~ x", others=("x * (k == 0) * 2",)),
    "3 v 3, most taxa change": _TWO_GROUPS._replace(changing=0.7),
    "3 v 3, most change, loads": _TWO_GROUPS._replace(changing=0.7, loads=True),
    "3 v 3, one reference": _TWO_GROUPS._replace(reference=True),
    "4 pairs": Design(followed(4, TWO), "~ t", "t", "t", tables=("daily",), groups="subject"),
    "three groups of 3, pairwise": Design(
        grid(3, x=(0, 1, 2)), "~ C(x)", tested="x == 1", pairwise=True
    ),
    "2 x 2 of 3": _CROSSED._replace(labels=grid(3, x=TWO, z=TWO)),
    "3 mice v 3, by time": _COURSE._replace(labels=followed(6, DAYS)),
}  # fmt: skip
