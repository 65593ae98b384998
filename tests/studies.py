"""Tables for tests, made without the package's simulator."""

import json
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from emu_stats import DataWarning, EmuModel, Mean, Reference, SmoothedMedian
from emu_stats.hypotheses.conditions import Conditions

DATA = Path(__file__).parent / "data"
CASES = sorted(path.name for path in (DATA / "reference").iterdir() if path.is_dir())
AWKWARD_NAMES = [
    "Clostridium sp. CAG:230 [meta_mOTU_v2_7788]",
    "<b>&",
    "50%_#1",
    "=SUM(A1)",
    "[Ruminococcus] gnavus $x^2$ \\ {~}",
    'Caf\u00e9 \u03b1-\u00df "quoted", \u83cc',
    "k__Bacteria;" + "o__Long_lineage;" * 9 + "one;" + "f__Another_part;" * 9,
    "k__Bacteria;" + "o__Long_lineage;" * 9 + "two;" + "f__Another_part;" * 9,
    "TACGGAGGATGCGAGCGTTATCCGGATTTATTGGGTTTAAAGGGTGCGTAGG" * 5,
    "-2+3",
]


def small_study(seed=0, n=24, J=6, zeros=0.15):
    rng = np.random.default_rng(seed)
    samples = pd.DataFrame(
        {
            "group": np.resize(["a", "b"], n),
            "site": np.array(["gut", "mouth", "skin"])[np.arange(n) * 3 // n],
            "x": rng.normal(size=n),
            "cage": np.arange(n) // 2,
        },
        index=[f"s-{i:02d}" for i in range(n)],
    )
    X = np.column_stack([np.ones(n), samples["group"] == "b", samples["site"] == "skin", samples.x])
    eta = 3 + 0.6 * X @ rng.normal(size=(4, J)) + 0.5 * rng.normal(size=(n, J))
    counts = rng.poisson(np.exp(eta + rng.normal(size=(n, 1)) / 2)) * (rng.random((n, J)) >= zeros)
    counts[:, 0] += 1
    counts[0] += 1
    return pd.DataFrame(counts, samples.index, [f"t{j}" for j in range(J)]), samples


def sparse_study(seed=0, n=60, J=150, first=None):
    """A table as sparse and skewed as real ones, in which no taxon depends on any covariate."""
    rng = np.random.default_rng([11, seed])
    level = 2.2 * rng.normal(size=J)
    chance = 1 / (1 + np.exp(0.3 - 0.6 * level - 0.7 * rng.normal(size=J)))
    shares = np.exp(level + 1.6 * rng.normal(size=(n, J))) * (rng.random((n, J)) < chance)
    shares[:, level.argmax()] += np.exp(level.max()) / 10
    depth = rng.lognormal(7.5, 0.6, (n, 1))
    counts = pd.DataFrame(rng.poisson(depth * shares / shares.sum(axis=1, keepdims=True)))
    samples = pd.DataFrame(
        {
            "group": np.where(np.arange(n) < (first or n // 2), "a", "b"),
            "site": np.array(["gut", "mouth", "mouth", "skin", "skin", "skin"])[np.arange(n) % 6],
            "x": rng.normal(size=n),
            "subject": np.arange(n) % (n // 2),
        },
        index=[f"s{i:03d}" for i in range(n)],
    )
    return counts.loc[:, counts.any()].add_prefix("t").set_axis(samples.index), samples


def time_series(seed, subjects=16, J=60):
    """Ten visits of each subject, whose neighbouring visits are alike, whatever the covariates."""
    rng = np.random.default_rng([12, seed])
    subject, visit = np.divmod(np.arange(10 * subjects), 10)
    correlation = 0.8 ** np.abs(np.subtract.outer(range(10), range(10)))
    drift = (np.linalg.cholesky(correlation) @ rng.normal(size=(subjects, 10, J))).reshape(-1, J)
    eta = rng.normal(2.5, 1, J) + rng.normal(size=(subjects, J))[subject] + drift
    samples = pd.DataFrame({"subject": subject, "t": visit / 9, "arm": subject % 2})
    samples["late"] = (visit >= 5) * 1
    samples["treated"] = samples["late"] ^ samples["arm"]
    samples["exposed"] = (visit >= rng.integers(2, 9, subjects)[subject]) * 1
    labels = [f"s{i}" for i in samples.index]
    return pd.DataFrame(rng.poisson(np.exp(eta)), labels), samples.set_axis(labels)


def scheme(tests):
    """What a test's summary says was exchanged."""
    (line,) = [row for row in tests.summary().as_csv().splitlines() if row.startswith('"Shuffling')]
    return line.split('","')[1].rstrip('"')


def fit(counts, samples, formula="~ group + x", constraint=None, cov_type="HC3", **options):
    model = EmuModel.from_formula(formula, samples, counts=counts, **options)
    return model.fit(constraint, cov_type=cov_type)


def paper_fit(counts, samples, formula="~ group + x", constraint=None, **options):
    """The fit with the paper's width and covariance, which the dense oracles follow."""
    return fit(
        counts, samples, formula, constraint or SmoothedMedian(gamma=0.1), "robust", **options
    )


def arrays(results):
    """The design, the augmented counts and the coefficients."""
    return results.model.exog, results.augmented_counts.to_numpy(), results.params.to_numpy()


def asked(results, hypothesis):
    """One hypothesis as it is put to the fit, for tests of the steps behind a table."""
    return results._centred.asked(hypothesis, Conditions())


@cache
def reference_case(name, method="newton"):
    folder = DATA / "reference" / name
    case = json.loads((folder / "case.json").read_text())
    kinds = {"smoothed_median": SmoothedMedian, "mean": Mean, "reference": Reference}
    kind = kinds[case["constraint"].pop("kind")]
    constraint = kind(**({"gamma": 0.1} if kind is SmoothedMedian else {}) | case["constraint"])
    counts, samples = (pd.read_csv(folder / f, index_col=0) for f in ("counts.csv", "samples.csv"))
    model = EmuModel.from_formula(
        case["formula"], samples, counts=counts, groups=case["groups"], accept="scale"
    )
    expected = pd.read_csv(folder / "expected.csv", index_col=["term", "taxon"])
    return model.fit(
        constraint, penalize=case["penalize"], method=method, cov_type="robust"
    ), expected


@contextmanager
def quietly():
    """Collect the text of each warning about the data, and raise none."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield texts
    texts += [str(each.message) for each in caught if each.category is DataWarning]
