"""The sample sheets of the manual's experiments, and how strongly each sample is treated."""

from typing import NamedTuple

import numpy as np
import pandas as pd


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
