"""The studies on which the manual's examples are run."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import require_choice
from ..study.rank_tables import rank_table
from .simulation import simulate_study


class ExampleDesign(NamedTuple):
    """A sheet, its ``exposure`` from 0 to 1, and the columns whose levels have their own taxa."""

    sheet: pd.DataFrame
    exposure: str
    sources: tuple[str, ...] = ()
    # The spread of a taxon's log abundance among replicates.
    noise: float = 0.5


def _every(**levels: list) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{k}" for k in range(1, count + 1)]


def example_designs() -> dict[str, ExampleDesign]:
    """Return each design by its name."""
    arms, three = ["control", "treated"], [1, 2, 3]
    cages = _every(cage=_numbered("cage", 8), mouse=three)
    cages.insert(0, "group", np.repeat(arms, 12))
    course = _every(mouse=_numbered("mouse", 12), day=[0, 7, 14, 21, 28])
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
            _every(patient=_numbered("patient", 15), tissue=["healthy", "tumour"]),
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
