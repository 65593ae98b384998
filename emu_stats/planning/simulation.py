"""Simulated studies with known fold changes, and those on which the manual's examples run."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ..arrays import Array
from ..errors import InputError, require_choice
from ..study.taxonomy import rank_table

_MOST_REDRAWS = 1000


class SimulatedStudy(NamedTuple):
    """Counts (samples by taxa), covariates, and the true, uncentred log fold changes."""

    counts: pd.DataFrame
    samples: pd.DataFrame
    coefficients: pd.DataFrame


def simulate_study(
    n_samples: int = 50,
    n_taxa: int = 50,
    *,
    effect: float = 0.0,
    design: ArrayLike | None = None,
    coefficients: ArrayLike | None = None,
    distribution: str = "zinb",
    dispersion: ArrayLike = 5.0,
    zero_probability: ArrayLike = 0.6,
    mean_count: ArrayLike = 50.0,
    depth_sd: float = 1.0,
    detection: ArrayLike = 0.0,
    clusters: int | ArrayLike | None = None,
    cluster_sd: float = 0.5,
    rng: int | np.random.Generator | None = None,
) -> SimulatedStudy:
    """Simulate counts from the model. The defaults are the paper's design.

    Parameters
    ----------
    n_samples, n_taxa : int
        The size of the default design, two equal groups, and of the default
        coefficients. `design` and `coefficients` override them.
    effect : float
        In the default coefficients, the log fold change of taxon ``n_taxa // 2``,
        counting from 1. The next taxon's is 0, and the rest follow a symmetric
        curve from -5 to 5 that is close to 0 for most.
    design : DataFrame or array, optional
        A numeric design matrix, samples by columns, with its intercept.
    coefficients : DataFrame or array, optional
        Log fold changes, design columns by taxa. By default the first column takes
        the paper's intercepts, the second its curve, and any others 0.
    distribution : {"zinb", "poisson"}
        Zero-inflated negative binomial, or Poisson.
    dispersion : float or array_like
        The negative binomial's variance is ``mu + mu**2 / dispersion``. It may be
        given for each taxon.
    zero_probability : float or array_like
        The chance that a negative binomial count is replaced by 0, or one for each taxon.
    mean_count, depth_sd : float
        Before zero inflation, a sample's mean over taxa is ``mean_count`` times a
        log-normal variable with this spread. `mean_count` may be given for each sample.
    detection : float or array_like
        Each taxon's log detection efficiency.
    clusters : int or array_like, optional
        A number of clusters of consecutive samples, or each sample's cluster.
    cluster_sd : float
        The spread of the log-normal factor, of mean 1, for each cluster and taxon.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    counts : DataFrame
        Samples by taxa. A sample that comes out empty is drawn again.
    samples : DataFrame
        The column ``group``, or the columns of `design`; and ``cluster`` if there are any.
    coefficients : DataFrame
        The true values, before any constraint.
    """
    require_choice("distribution", distribution, ("zinb", "poisson"))
    generator = np.random.default_rng(rng)
    X, samples = _design(n_samples, design)
    B = _coefficients(X.columns, n_taxa, effect, coefficients)
    n, J = len(X), B.shape[1]
    size = _setting("dispersion", dispersion, J, 1e-12, np.inf)
    zeros = _setting("zero_probability", zero_probability, J, 0, 1)
    level = _setting("mean_count", mean_count, n, 1e-300, 1e12)
    eta = X.to_numpy(float) @ B.to_numpy() + _setting("detection", detection, J, -1e6, np.inf)
    _setting("depth_sd and cluster_sd", [depth_sd, cluster_sd], 2, 0, 20)
    level = level * np.exp(depth_sd * generator.standard_normal(n))
    mu = J * level[:, None] * special.softmax(eta, axis=1)
    if clusters is not None:
        samples["cluster"] = _cluster_labels(clusters, n)
        codes = pd.factorize(samples["cluster"])[0]
        mu *= generator.lognormal(-(cluster_sd**2) / 2, cluster_sd, (codes.max() + 1, J))[codes]

    counts, empty = np.zeros((n, J), dtype=np.int64), np.arange(n)
    for _ in range(_MOST_REDRAWS):
        means = mu[empty]
        if distribution == "zinb":
            means *= generator.gamma(size, 1 / size, means.shape)
            means *= generator.random(means.shape) >= zeros
        counts[empty] = generator.poisson(means)
        empty = empty[~counts[empty].any(axis=1)]
        if not len(empty):
            return SimulatedStudy(pd.DataFrame(counts, samples.index, B.columns), samples, B)
    raise InputError("Some samples stay empty. Raise mean_count, or lower zero_probability.")


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}_{k:0{len(str(count))}d}" for k in range(1, count + 1)]


def _design(n: int, design: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    if design is None:
        if n < 2:
            raise InputError(f"Two groups need at least 2 samples, not {n}.")
        treated = np.arange(n) >= n // 2
        samples = pd.DataFrame({"group": np.where(treated, "treated", "control")})
        X = pd.DataFrame({"Intercept": 1.0, "group[T.treated]": treated * 1.0})
        return X, samples.set_axis(_numbered("sample", n))
    X = pd.DataFrame(design)
    if any(dtype.kind not in "biuf" for dtype in X.dtypes) or not np.isfinite(X).all(axis=None):
        raise InputError("design must be a finite, numeric matrix, such as patsy.dmatrix gives.")
    if not isinstance(design, pd.DataFrame):
        names = getattr(getattr(design, "design_info", None), "column_names", None)
        X.columns = names or [f"x{k}" for k in X.columns]
        X.index = _numbered("sample", len(X))
    return X, X.copy()


def _coefficients(columns: pd.Index, J: int, effect: float, given: Any) -> pd.DataFrame:
    if given is None:
        if J < 2 or len(columns) < 2:
            raise InputError("The default coefficients need 2 taxa and 2 design columns.")
        B = np.zeros((len(columns), J))
        B[0, ::2], B[0, 1::2] = np.linspace(-3, 3, (J + 1) // 2), np.linspace(3, -3, J // 2)
        B[1] = 5 * np.sinh(np.linspace(-10, 10, J)) / np.sinh(10)
        B[1, J // 2 - 1 : J // 2 + 1] = effect, 0
        return pd.DataFrame(B, columns, _numbered("taxon", J))
    if effect:
        raise InputError("effect changes the default coefficients. Put it in coefficients instead.")
    labelled = isinstance(given, pd.DataFrame)
    if labelled and set(given.index) == set(columns):
        given = given.loc[columns]
    B = np.array(given, dtype=float)
    if B.ndim != 2 or len(B) != len(columns) or not np.isfinite(B).all():
        raise InputError(f"coefficients must be finite, with {len(columns)} rows: one per column.")
    return pd.DataFrame(B, columns, given.columns if labelled else _numbered("taxon", B.shape[1]))


def _setting(name: str, value: ArrayLike, length: int, low: float, high: float) -> Array:
    values = np.asarray(value, dtype=float)
    if values.shape not in ((), (length,)) or not ((values >= low) & (values < high)).all():
        raise InputError(f"{name} must be one number or {length}, from {low:g} to below {high:g}.")
    return np.broadcast_to(values, length)


def _cluster_labels(clusters: Any, n: int) -> Any:
    if isinstance(clusters, int | np.integer) and 1 <= clusters <= n:
        return np.array(_numbered("cluster", int(clusters)))[np.arange(n) * clusters // n]
    if np.shape(clusters) != (n,) or pd.isna(clusters).any():
        raise InputError(f"clusters must be a number from 1 to {n}, or a label for each sample.")
    return np.asarray(clusters)


class ExampleDesign(NamedTuple):
    """A sheet, its ``exposure`` from 0 to 1, and the columns whose levels have their own taxa."""

    sheet: pd.DataFrame
    exposure: str
    sources: tuple[str, ...] = ()
    # The spread of a taxon's log abundance among replicates.
    noise: float = 0.5


def _every(**levels: list) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)


def example_designs() -> dict[str, ExampleDesign]:
    """Return each design by its name."""
    arms, three = ["control", "treated"], [1, 2, 3]
    cages = _every(cage=[f"cage{k}" for k in range(1, 9)], mouse=three)
    cages.insert(0, "group", np.repeat(arms, 12))
    course = _every(mouse=[f"mouse{k}" for k in range(1, 13)], day=[0, 7, 14, 21, 28])
    course.insert(0, "group", np.repeat(arms, 30))
    cohorts = _every(cohort=["Lima", "Oslo", "Pune"], status=["control", "patient"], k=[*range(15)])
    return {
        "small": ExampleDesign(_every(group=arms, replicate=three), "group == 'treated'"),
        "factorial": ExampleDesign(
            _every(genotype=["WT", "mutant"], group=arms, replicate=[*three, 4]),
            "genotype == 'mutant' and group == 'treated'",
            ("genotype",),
        ),
        "pairs": ExampleDesign(
            _every(patient=[f"patient{k}" for k in range(1, 16)], tissue=["healthy", "tumour"]),
            "tissue == 'tumour'",
            ("patient",),
        ),
        "cages": ExampleDesign(cages, "group == 'treated'", ("cage",)),
        "time": ExampleDesign(course, "group == 'treated' and day > 7", ("mouse",)),
        "diets": ExampleDesign(
            _every(diet=["chow", "fat", "fibre"], replicate=[*three, 4, 5]),
            "(diet == 'fat') - 0.6 * (diet == 'fibre')",
        ),
        "doses": ExampleDesign(_every(dose=[0, 1, 2, 3, 4], replicate=three), "dose / 4"),
        "cohorts": ExampleDesign(
            cohorts.drop(columns="k"), "status == 'patient'", ("cohort",), 1.5
        ),
    }


_FAMILIES = {
    "Lachnospiraceae": "Roseburia Blautia Dorea Coprococcus Anaerostipes Lachnospira uncultured",
    "Ruminococcaceae": "Faecalibacterium Ruminococcus Subdoligranulum Anaerotruncus uncultured",
    "Enterobacteriaceae": "Escherichia Klebsiella Citrobacter Enterobacter",
    "Prevotellaceae": "Prevotella Paraprevotella Alloprevotella",
    "Veillonellaceae": "Veillonella Dialister Megasphaera",
    "Streptococcaceae": "Streptococcus Lactococcus",
    "Eggerthellaceae": "Eggerthella Slackia",
    "Bacteroidaceae": "Bacteroides",
    "Rikenellaceae": "Alistipes",
    "Fusobacteriaceae": "Fusobacterium",
    "Akkermansiaceae": "Akkermansia",
}


def example_study(design: str = "patients") -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return a simulated study to practise on, the same in every call.

    There are 240 sequence variants in 30 genera. In every design, only two genera change with the
    disease or the treatment: *Fusobacterium* is 12 times as abundant, and *Roseburia* a sixth.

    Parameters
    ----------
    design : str
        ``"patients"`` has 40 patients and 40 controls. The patients are older, which matters
        because *Akkermansia* rises with age. The manual's other experiments are ``"small"``,
        ``"factorial"``, ``"pairs"``, ``"cages"``, ``"time"``, ``"diets"``, ``"doses"`` and
        ``"cohorts"``.

    Returns
    -------
    counts : DataFrame
        Samples by taxa.
    samples : DataFrame
        The sample sheet. For the patients it has ``status``, ``age``, and ``cells``, a measured
        load in cells per gram.
    taxonomy : DataFrame
        Taxa by ranks, as from `read_taxonomy`.

    Examples
    --------
    >>> from emu_stats import example_study
    >>> counts, samples, taxonomy = example_study()
    >>> counts.shape, list(samples), list(taxonomy)
    ((80, 240), ['status', 'age', 'cells'], ['domain', 'family', 'genus'])
    """
    designs = example_designs()
    require_choice("design", design, ["patients", *designs])
    genera = [
        f"d__Bacteria; f__{f}; g__{g}" for f, names in _FAMILIES.items() for g in names.split()
    ]
    taxonomy = rank_table(pd.Series(genera * 8, [f"ASV{j}" for j in range(1, 241)]))
    genus = taxonomy["genus"].to_numpy()
    disease = np.log(12) * (genus == "Fusobacterium") - np.log(6) * (genus == "Roseburia")
    if design == "patients":
        counts, samples = _patients(genus, disease)
    else:
        counts, samples = _experiment(designs[design], disease)
    counts = counts.set_axis(taxonomy.index, axis=1).rename_axis(index="sample", columns="taxon")
    return counts, samples.rename_axis("sample"), taxonomy.rename_axis("taxon")


def _experiment(design: ExampleDesign, disease: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, (n, J) = np.random.default_rng(0), (len(design.sheet), len(disease))
    samples = design.sheet.set_axis([f"s{k}" for k in range(1, n + 1)])
    exposure = samples.eval(design.exposure, engine="python").to_numpy(float)
    logs = rng.normal(0, 1.2, J) + np.outer(exposure, disease) + rng.normal(0, design.noise, (n, J))
    for source in design.sources:
        codes, levels = pd.factorize(samples[source])
        logs += rng.normal(0, 0.5, (len(levels), J))[codes]
    shares = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
    return pd.DataFrame(
        rng.poisson(rng.lognormal(10, 0.3, (n, 1)) * shares), samples.index
    ), samples


def _patients(genus: np.ndarray, disease: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, sick = np.random.default_rng(0), np.repeat([0, 1], 40)
    age, level = (50 + 10 * sick + rng.normal(0, 10, 80)).round(), rng.normal(0, 2, 240)
    X = np.column_stack([np.ones(80), sick, age - 55])
    B = np.array([level, disease, 0.08 * (genus == "Akkermansia")])
    effort = rng.lognormal(np.log(40), 0.7, 80)
    counts = simulate_study(
        design=X,
        coefficients=B,
        dispersion=0.7,
        mean_count=effort,
        depth_sd=0,
        rng=rng,
        zero_probability=1 / (1 + np.exp(0.7 * level - 0.5)),
    ).counts
    # Undoing each sample's sequencing effort gives its true total, which is measured with error.
    cells = counts.sum(axis=1) / effort * np.exp(X @ B).sum(axis=1) * rng.lognormal(13, 0.15, 80)
    samples = pd.DataFrame(
        {"status": np.where(sick, "patient", "control"), "age": age, "cells": cells.round(-5)}
    )
    return counts, samples
