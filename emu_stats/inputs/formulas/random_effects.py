"""What to write in place of R's random effects, from how the data nest their groupings."""

import re
from collections.abc import Iterable
from itertools import accumulate

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Indices
from ...exceptions import Advice, InputError, option
from .covariates import combined, tidy

# So few clusters leave a test almost no power, and groups this large afford a coefficient each.
FEW_GROUPS, LARGE_GROUP = 15, 10
# A number with more values than this is no treatment of whole units.
MOST_ARMS = 8
# A grouping with no more levels than this is a covariate, unless each was treated whole.
FEWEST_CLUSTERS = 3
TIME = re.compile(
    r"(?<![a-z])(time|day|week|month|year|hour|visit|period|phase|age|t$)", re.IGNORECASE
)
_MOMENT = re.compile(
    r"(before|after|pre|post|baseline|start|end|follow)(?![a-z]{4})|(t|d|day|wk|week)[ _-]?\d+$",
    re.IGNORECASE,
)
_MEASURED = re.compile(
    r"(?<![a-z])(age|bmi|weight|height|ph|dose|temperature|sex|gender)(?![a-z])", re.IGNORECASE
)


def is_time(name: str, levels: Iterable[object]) -> bool:
    """Say whether a variable's levels are moments, at which the same units are sampled again."""
    return bool(TIME.search(name)) or any(_MOMENT.match(str(level)) for level in levels)


def random_effects_error(formula: str, terms: dict[str, str], data: pd.DataFrame) -> InputError:
    """Refuse the ``terms``, each given with its grouping, and name the independent units."""
    refusal = f"Random effects such as {next(iter(terms)).strip()} are not supported. "
    paths = [path for grouping in terms.values() for path in _paths(grouping)]
    known = [str(name) for name in data.columns if list(data.columns).count(name) == 1]
    if not (usable := [path for path in paths if set(path) <= set(known)]):
        return InputError(refusal + _as_clusters(paths[0][:1]))
    for term in terms:
        formula = formula.replace(term, "")
    table = data.rename(columns=str)[known].apply(tidy)
    named = [k for k in known if re.search(rf"(?<![\w.]){re.escape(k)}(?![\w.])", formula)]
    named.sort(key=formula.index)
    arms = [k for k in named if table[k].dtype.kind == "O" or table[k].nunique() <= MOST_ARMS]
    covariates = [k for k, *rest in usable if not rest and _is_covariate(k, arms, table)]
    if covariates := list(dict.fromkeys(covariates)):
        refusal += _as_terms(covariates)
        usable = [path for path in usable if not set(path) <= set(covariates)]
        if not usable:
            return InputError(refusal.strip())
    # An inner name counts alone only if the data show it to be the outer, as in mouse/cage.
    usable += [[k] for path in usable for k in path if any(_holds([k], arm, table) for arm in arms)]
    units = {tuple(path): _without_spare(path, table) for path in usable}
    # A grouping that is itself a term of the formula is an arm, and no replicate of one.
    listed = [path for path in units.values() if not set(path) <= set(arms)] or [*units.values()]
    listed.sort(key=lambda path: (_units(path, table).nunique(), path))
    outer = listed[0]
    if treated := [path for path in listed if any(_holds(path, k, table) for k in arms)]:
        chosen = treated[0]
        advice = _as_clusters(chosen) + " These are the largest units that were treated whole."
        if chosen is outer or not (arm := _repeating_in(outer, arms, table)):
            return InputError(refusal + advice)
        return InputError(refusal + _question(outer, arm) + "If they are the same: " + advice)
    question = _question(outer, arm) if (arm := _repeating_in(outer, arms, table)) else ""
    same = "If they are the same: " if question else ""
    return InputError(refusal + question + same + _shared_by_arms(outer, table))


def _is_covariate(name: str, arms: list[str], table: pd.DataFrame) -> bool:
    """Say whether a grouping is a property of the samples, such as sex or age, and not a unit."""
    column = table[name].dropna()
    if _MEASURED.search(name) or (column.dtype.kind == "f" and (column % 1).any()):
        return True
    treated = name in arms or any(_holds([name], arm, table) for arm in arms)
    # Few large groups may be centres, which get advice of their own.
    return len(column) / LARGE_GROUP < column.nunique() <= FEWEST_CLUSTERS and not treated


def _as_terms(names: list[str]) -> str:
    terms = " ".join(f"+ {name if name.isidentifier() else f'Q({name!r})'}" for name in names)
    return (
        f"Write {terms} in the formula in its place, since that is a covariate to adjust for, and "
        "does not say which samples are independent. "
    )


def _paths(grouping: str) -> list[list[str]]:
    """Expand ``a/b`` or ``a:b`` into the groupings ``a`` and ``a:b``, as lists of columns."""
    plain = re.sub(r"""\b(?:C|Q|factor|as\.factor|interaction)\(|[()'"`]""", "", grouping)
    paths = []
    for part in plain.split("+"):
        steps = [[name.strip() for name in re.split("[:,*]", step)] for step in part.split("/")]
        paths += [steps[0][:1], *accumulate(steps)]
    return paths


def _units(path: list[str], table: pd.DataFrame) -> pd.Series:
    return combined([table[name] for name in path])


def _holds(path: list[str], variable: str, table: pd.DataFrame) -> bool:
    """Say whether each unit has several samples, but only one value of a variable that varies."""
    values = table[variable].groupby(_units(path, table).to_numpy(), observed=True)
    alike = values.nunique().max() == 1 < table[variable].nunique() < values.ngroups
    return bool(alike and values.size().max() > 1)


def _without_spare(path: list[str], table: pd.DataFrame) -> list[str]:
    """Reduce a combination to one column, if that has labels of its own for all the units."""
    count = _units(path, table).nunique()
    return next(([name] for name in path if table[name].nunique() == count), path)


def _repeating_in(path: list[str], arms: list[str], table: pd.DataFrame) -> str | None:
    """Name a variable in each of whose levels the units' labels recur, with several samples."""
    for arm in (
        name for name in arms if name not in path and not is_time(name, table[name].unique())
    ):
        sizes = table.groupby([*path, arm], observed=True).size()
        if labels_recur(sizes.to_numpy(), _units(path, table).nunique()):
            return arm
    return None


def labels_recur(sizes: Indices, units: int) -> bool:
    """Say whether units' labels recur in the arms, from the size of each unit in each arm."""
    return len(sizes) >= 1.5 * units > 0 and bool(np.median(sizes) > 1)


def _question(path: list[str], arm: str) -> str:
    name = " and ".join(path)
    return (
        f"The labels of {name!r} repeat in each level of {arm!r}. Are they the same {name}? If "
        f"each {arm} only numbers its own, remove the random terms and pass "
        + option("groups", [arm, *path])
        + ". "
    )


def _as_clusters(path: list[str]) -> str:
    return (
        "Remove the random terms and pass "
        + option("groups", path if len(path) > 1 else path[0])
        + ", which makes errors and tests robust to clustering."
    )


def _shared_by_arms(path: list[str], table: pd.DataFrame) -> str:
    values, outer = _units(path, table).dropna(), path[0]
    few = 0 < (count := values.nunique()) <= min(FEW_GROUPS, len(values) / LARGE_GROUP)
    if not few or len(path) > 1:
        return _as_clusters(path)
    name = outer if outer.isidentifier() else f"Q({outer!r})"
    return (
        f"{outer!r} has only {count} groups, of about {len(values) / count:.0f} samples. "
        f"If they are cohorts, centres or batches, write the term + C({name}), and give the test "
        + option("strata", outer)
        + ". Make them clusters, with "
        + Advice("the model's argument groups", "--groups")
        + ", only if each was "
        f"treated as a whole or followed in time: that leaves {count} independent units."
    )
