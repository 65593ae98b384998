"""The checks that rest on a guess, as one list, by the names that overrule them.

Each either mends the input and records that, or refuses it through `refuse`. The table in
``docs/checks.rst`` has a row for each name.
"""

from collections.abc import Collection
from typing import Any

from ..errors import InputError, Note, require_choice

# What each check notices.
CHECKS = {
    "scale": "values that are not counts",
    "columns": "totals or covariates among the taxa",
    "missing_words": "words that stand for a missing value",
    "limits": "detection limits beside unequal depths",
    "logs": "logs of counts",
    "log_loads": "logs or Ct values as loads",
    "pseudocount": "a pseudocount beside unequal depths",
    "replicates": "technical replicates as samples",
    "unused_groups": "an unused column of subjects or cages",
    "lone_groups": "groups that leave every sample alone",
    "nested": "subjects nested in the formula",
    "markers": "two markers in one table",
    "blocks": "blocks of samples that share no taxon",
    "spelling": "a level that looks misspelt",
    "order": "a trend over levels in alphabetical order",
    "reference": "a chosen reference that a group lacks",
    "subset": "a subset that names a level which does not exist",
    "row_order": "row numbers out of order, beside counts without labels",
}


def accepted_checks(accept: Any) -> frozenset[str]:
    """Read the argument ``accept``."""
    names = list(accept) if isinstance(accept, list | tuple | set | frozenset) else [accept]
    for name in names if accept is not None else ():
        require_choice("accept", name, CHECKS)
    return frozenset(names) - {None}


def refuse(check: str, problem: str | None, accepted: Collection[str]) -> None:
    """Raise the ``problem`` that a check found, if any, unless the user overruled that check."""
    assert check in CHECKS
    if problem is not None and check not in accepted:
        raise InputError(f"{problem} If the study is right as it stands, pass accept={[check]!r}.")


def overruled_notes(accepted: Collection[str]) -> list[Note]:
    """Record the checks that the user overruled."""
    listed = "; ".join(f"{what} ({name})" for name, what in CHECKS.items() if name in accepted)
    return [Note(f"On request, there was no check for: {listed}.")] if listed else []
