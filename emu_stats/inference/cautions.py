"""Signs that a test is outside the range where it holds. Each check gives a `Note` or None."""

from collections.abc import Callable, Iterator

import numpy as np

from ..core.algebra.arrays import Array, Indices
from ..core.algebra.centring import SeparableCentring
from ..exceptions import Note, examples
from .estimand import Estimand

Check = Callable[[Estimand], Note | None]


def run_checks(estimand: Estimand, *checks: Check) -> list[Note]:
    """Collect what the checks find."""
    return [note for check in checks if (note := check(estimand)) is not None]


def common_cautions(estimand: Estimand) -> list[Note]:
    """List the doubts that touch the estimates, and so every kind of test."""
    return run_checks(estimand, single_unit, absent_reference, small_unit)


def single_unit(estimand: Estimand) -> Note | None:
    """Notice a side of the comparison that has no replication."""
    study = estimand.fit.study
    if estimand.compared.fewest_units(study.unit_of) > 1:
        return None
    return Note(
        f"One side of the comparison {estimand.hypothesis.label!r} has a single "
        f"{study.unit_name}, so its variability cannot be estimated, and standard errors are too "
        "small."
    )


def absent_reference(estimand: Estimand) -> Note | None:
    """Notice a reference taxon whose estimate the penalty sets."""
    for g, b, members in _centres(estimand):
        absent = members[estimand.absences[members] != ""]
        if np.isinf(g.gamma) and len(members) < len(b) and len(absent):
            return Note(
                f"The reference includes {examples(estimand.fit.study.taxa[absent])}, absent from "
                f"a side of the comparison {estimand.hypothesis.label!r}, so the penalty shifts "
                "every estimate.",
                "Choose a reference that is seen in all groups.",
            )
    return None


def small_unit(estimand: Estimand) -> Note | None:
    """Notice a covariate in so small a unit that the smoothed median acts as a mean."""
    tested = estimand.fit.study.design.matrix[:, estimand.hypothesis.A.any(axis=0)]
    for g, b, members in _centres(estimand):
        tiny = np.isfinite(g.gamma) and np.quantile(np.abs(b[members]), 0.9) < g.gamma / 5
        if tiny and tested.std(axis=0).max() > 2:
            return Note(
                f"The coefficients of {estimand.hypothesis.label!r} are far smaller than gamma = "
                f"{g.gamma:g}, so the smoothed median acts as a mean.",
                "Use a larger unit for the covariate, such as decades or standard deviations, or "
                "a smaller gamma.",
            )
    return None


def _centres(estimand: Estimand) -> Iterator[tuple[SeparableCentring, Array, Indices]]:
    for g, b in zip(estimand.centrings, estimand.estimates, strict=True):
        if isinstance(g, SeparableCentring):
            yield g, b, np.arange(len(b))[g.members]
