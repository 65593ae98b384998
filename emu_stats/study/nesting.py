"""Rows that contain other rows, and so count the same reads again."""

import re

import numpy as np

from ..arrays import Array
from ..errors import warn
from .lineages import SEPARATOR, rank_of, unlisted

_ANY_SEPARATOR = re.compile(rf"{SEPARATOR.pattern}|\s*[/>:,]\s*")
_STRATUM = re.compile(r"unclassified$|[gst]__")
# Profilers round their percentages.
ROUNDING = 1e-3
# Tables of bins, in which a genus holds only the reads that no species took, also list parents.
# There a parent exceeds its members only now and then, and hardly ever equals them.
_MOSTLY, _MANY_PARENTS = 0.9, 5
# MetaPhlAn estimates each clade's reads apart, so its members add up only this nearly.
_NEARLY = 0.1


def members_of(names: list[str]) -> dict[int, list[int]]:
    """Map the position of each name that begins others to those of its nearest members."""
    if not re.search(r"[^\w\])]", "".join(names)):
        return {}
    position = {unlisted(name).rstrip("; |"): j for j, name in enumerate(names)}
    found: dict[int, list[int]] = {}
    for name, j in position.items():
        for cut in reversed(list(_ANY_SEPARATOR.finditer(name))):
            if (parent := position.get(name[: cut.start()])) is not None:
                found.setdefault(parent, []).append(j)
                break
    return found


def strata_in(names: list[str]) -> list[int]:
    """Find HUMAnN's rows ``function|taxon``, where the function's total is listed too."""
    listed, piped = set(names), [j for j, name in enumerate(names) if "|" in name]
    for j in piped:
        function, _, taxon = names[j].partition("|")
        if not (_STRATUM.match(taxon) and function in listed and rank_of(function) is None):
            return []
    return piped


def nested_clades(names: list[str], Y: Array) -> list[str]:
    """List the taxa whose counts (n, J) include those of others."""
    parents = members_of(names)
    covering = exact = near = 0
    for parent, members in parents.items():
        if "|" in names[members[0]] and rank_of(names[parent]) and len(parents) == 1:
            return [names[parent]]
        whole, parts = Y[:, parent], Y[:, members].sum(axis=1)
        near += bool(parts.any() and np.allclose(parts, whole, _NEARLY, ROUNDING))
        if (parts <= whole * (1 + ROUNDING) + ROUNDING).all():
            covering += 1
            exact += bool(parts.any() and np.allclose(parts, whole, ROUNDING, ROUNDING))
    piped = bool(parents) and all("|" in names[members[0]] for members in parents.values())
    plain = covering >= _MOSTLY * len(parents) and (exact or piped or covering >= _MANY_PARENTS)
    adding_up = 2 * (near if piped else exact) > len(parents)
    return [names[parent] for parent in parents] if plain or adding_up else []


def report_loss(kept: float, total: float, rank: str) -> None:
    """Warn of the reads that a rank does not hold."""
    if kept < (1 - ROUNDING) * total:
        share = f"{1 - kept / total:.1%}"
        warn(f"Left out {share} of the reads, classified only above the rank {rank!r}.")
