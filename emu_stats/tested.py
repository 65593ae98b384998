"""What goes into a test and what comes out: its options, its record, and the q-values."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.multitest import multipletests, multitest_alias

from .arguments import METHODS
from .arrays import Array, Indices
from .errors import InputError, require_choice, require_count, require_probability
from .hypotheses.question import Question
from .parallel import seed_from
from .study.loads import are_equal
from .study.study import Study

# No discovery at the usual false discovery rates has a larger p-value.
PROMISING = 0.1
# A unit drives an estimate if it alone accounts for this share of its distance from the null.
DRIVING_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The user's choices, as the public functions describe them. Each test reads its own.

    Attributes
    ----------
    against
        A shift test can be run again against the ``"typical"`` taxon, or as ``"shares"``.
    comparisons
        How many will be corrected together, and so how small a p-value may be needed.
    """

    method: str
    alpha: float = 0.05
    intervals: bool = True
    permutations: int | None = None
    strata: Any = None
    rng: Any = 0
    load: Any = None
    pool: bool = True
    guard: bool = True
    solver: str = "newton"
    correction: str | None = "fdr_bh"
    n_jobs: int | None = None
    progress: bool | None = None
    against: Literal["asked", "typical", "shares"] = "asked"
    comparisons: int = 1
    # A seed draws the same numbers only under the same version.
    numpy_version: str = np.__version__

    def __post_init__(self) -> None:
        """Check them before any work starts, and fix the seed."""
        require_choice("method", self.method, METHODS)
        require_probability("alpha", self.alpha)
        if self.permutations is not None:
            require_count("permutations", self.permutations)
        if self.correction is not None and str(self.correction) not in multitest_alias:
            require_choice(
                "correction", self.correction, ["bonferroni", "holm", "fdr_bh", "fdr_by"]
            )
        for name, methods in _TAKEN_BY.items():
            if self.method not in methods and getattr(self, name) is not getattr(Settings, name):
                raise InputError(
                    f"The {self.method} test takes no {name}=. Leave it out, or choose "
                    f"method={methods[0]!r}."
                )
        object.__setattr__(self, "rng", seed_from(self.rng))

    def by_label(self, study: Study) -> "Settings":
        """Copy the strata and the loads, so that they serve any of the samples, at any time."""
        strata = None if self.strata is None else study.per_sample(self.strata, "strata").copy()
        fixed = self.load is None or are_equal(self.load)
        load = self.load if fixed else study.per_sample(self.load, "load").copy()
        return replace(self, strata=strata, load=load)

    @property
    def settings(self) -> tuple[object, ...]:
        """What must match, for slices of the taxa to be combined."""
        strata, load = (
            k.tolist() if isinstance(k, pd.Series) else k for k in (self.strata, self.load)
        )
        return self.alpha, self.intervals, self.permutations, self.rng, self.guard, strata, load


_TAKEN_BY = {
    "load": ["shift"],
    "pool": ["shift"],
    "strata": ["shift", "permutation"],
    "permutations": ["shift", "permutation"],
    "guard": ["score"],
}


def named_test(method: str | None, pool: bool | None, **options: Any) -> Settings:
    """Choose the summary's own test, unless another is named or ``pool`` implies the shift test."""
    if pool is None or (not pool and method not in (None, "shift")):
        return Settings(method=method or "wald", **options)
    if method not in (None, "shift"):
        raise InputError(
            f"Only the shift test can be pooled, not {method!r}. Leave out method or pool."
        )
    return Settings(method="shift", pool=bool(pool), **options)


class Shuffling(NamedTuple):
    """What a test exchanged.

    Attributes
    ----------
    kind
        The labels of ``"samples"``, of whole ``"clusters"``, or within ``"pairs"``. Or each
        cluster's labels are ``"reversed"``, perhaps after clusters have traded their ``"means"``,
        or those with like ``"schedules"`` of visits their treatments.
    clusters, cluster_name, strata_name
    apart
        Whether the compared groups were kept apart from the other samples.
    could_stratify
        Whether ``strata=`` would shuffle within the clusters, if their samples have no order.
    recurring_in
        A tested factor in each of whose levels those clusters' labels recur.
    """

    kind: str
    clusters: int
    cluster_name: str | None
    strata_name: str | None
    apart: bool
    could_stratify: bool = False
    recurring_in: str | None = None


class Permutations(NamedTuple):
    """How one comparison was permuted.

    Attributes
    ----------
    shuffling
    distinct, smallest_pvalue
        The permutations that the design allows, and the least p-value among them.
    drawn, seed
        The most that any taxon got, and their seed, or None if they were all listed.
    adjusted
        Whether the design has other terms, for which the labels were adjusted.
    own_pvalues, splits
        Whether each taxon's own permutations gave its p-value. Otherwise a pool did, from so many
        ways to split the samples.
    """

    shuffling: Shuffling
    distinct: int
    smallest_pvalue: float
    drawn: int
    seed: int | None
    adjusted: bool
    own_pvalues: bool = True
    splits: int | None = None


class Thinning(NamedTuple):
    """The deeper side of a comparison was thinned.

    The sides' effective depths differ by ``ratio``. Their numbers of reads account for the factor
    ``sequencing_ratio`` of that, and the reference's share, or the loads, for the rest. So many
    taxa were ``limited``: they have no count below a detection limit of their own.
    """

    ratio: float
    sequencing_ratio: float
    limited: int = 0
    median_limit: float = np.nan


# Statistic: a reference has moved if its share changed by more than this between the two sides, and
# is significant at this level.
MOVED, PLAINLY = np.log(2), 0.05


class ShareChange(NamedTuple):
    """A log change for each unit of the tested variable, whose sides are a ``span`` apart."""

    estimate: float
    error: float
    df: float
    span: float

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the ends of a t interval."""
        width = -special.stdtrit(self.df, alpha / 2) * self.error
        return float(self.estimate - width), float(self.estimate + width)

    @property
    def moved(self) -> bool:
        """Whether the change is more than twofold, and plainly not by chance."""
        lower, upper = self.interval(PLAINLY)
        return bool(abs(self.estimate * self.span) > MOVED and (lower > 0 or upper < 0))


class ReferenceShare(NamedTuple):
    """The reference of one comparison, and the log change in its own share of the reads.

    Attributes
    ----------
    estimate, lower, upper
        For each unit of the tested variable. They are NaN in a joint test.
    span
        The units between the two sides of the comparison: 1 for two groups.
    moved
        Whether that share changed more than twofold, and plainly not by chance.
    taxa, left_out
        The taxa that the reference has, and those that it lost because they plainly changed.
    is_median
        Otherwise it is a mean, or one taxon.
    is_chosen
        Whether the user named its taxa, as they would spike-ins.
    agreement
        The share of the common taxa that are within twofold of it.
    overturned
        Whether it moved and no majority follows it, so that no taxon is typical.
    absent
        Whether it has almost no reads on one side, so that its change has no size.
    """

    estimate: float
    lower: float
    upper: float
    span: float
    moved: bool
    taxa: int
    left_out: int = 0
    is_median: bool = False
    is_chosen: bool = False
    agreement: float = np.nan
    overturned: bool = False
    absent: bool = False


def is_absent(question: Question, taxa: Indices, log_change: float) -> bool:
    """Say whether the reference ``taxa`` are mostly unseen on one side, so no size can be given."""
    seen = [
        question.study.present[np.ix_(rows, taxa)].any(axis=0)
        for rows in question.compared.groups()
    ]
    return abs(log_change) > np.log(1e5) or min(each.mean() for each in seen) < 0.5


class CommunityRow(NamedTuple):
    """One row of `TaxonTests.community`, and the least p-value that the design allows."""

    r_squared: float = np.nan
    r_squared_by_chance: float = np.nan
    statistic: float = np.nan
    pvalue: float = np.nan
    permutations: int = 0
    least_pvalue: float = np.nan


@dataclass(frozen=True, eq=False, kw_only=True)
class Tested:
    """What one test found.

    Attributes
    ----------
    question
        As it was answered: a test by permutation takes the common taxa as its reference.
    table
        Indexed by taxon, with the q-values blank.
    relative_to
        ``"typical"``, ``"shares"``, ``"load"`` or ``"constraint"``.
    least_pvalue
        The least that the design could hand to the correction.
    permutations, thinning, reference
    guard
        What could raise the p-values: a ``"permutation"`` test, the ``"jackknife"``, or ``"both"``.
    depths : (n,)
        The log effective depths, from a test that does not use the paper's fit.
    community
        The means to test the whole community, after a test by permutation.
    rescaled
        Whether the table had to be put in reads.
    """

    question: Question
    table: pd.DataFrame
    relative_to: str = "constraint"
    least_pvalue: float = 0.0
    permutations: Permutations | None = None
    thinning: Thinning | None = None
    reference: ReferenceShare | None = None
    guard: str | None = None
    depths: Array | None = None
    community: Any = None
    rescaled: bool = False


def with_drivers(table: pd.DataFrame, study: Study, units: Mapping[int, int]) -> pd.DataFrame:
    """Mark the taxa that one unit drives. ``units`` maps their positions to that unit's."""
    labels = study.unit_labels
    found = {study.taxa[j]: str(labels[unit]) for j, unit in units.items()}
    names = np.array([found.get(taxon, "") for taxon in table.index.tolist()], dtype=object)
    return table.assign(one_sample=table.index.isin(list(found)), driven_by=names)


def corrected(table: pd.DataFrame, method: str | None) -> Array:
    """Return a table's q-values. They rest on its pooled p-values, if it has any."""
    pvalues = table["pvalue"].to_numpy()
    if method is None or "pooled_pvalue" not in table:
        return qvalues(pvalues, method)
    return np.maximum(qvalues(table["pooled_pvalue"].to_numpy(), method), pvalues)


def qvalues(pvalues: Array, method: str | None) -> Array:
    """Adjust the p-values that are not NaN, leaving the others out of the count."""
    adjusted = np.array(pvalues, dtype=float)
    tested = ~np.isnan(adjusted)
    if method is not None and tested.sum() > 1:
        with np.errstate(divide="ignore"):
            adjusted[tested] = _adjust(adjusted[tested], multitest_alias[method])
    return adjusted


def _adjust(pvalues: Array, method: str) -> Array:
    if method not in ("fdr_tsbh", "fdr_tsbky"):
        return multipletests(pvalues, method=method)[1]
    # A two-stage method estimates the share of true nulls at the level asked for. Each q-value
    # is the least level at which its test is rejected, so that one column serves every level.
    first = multipletests(pvalues, method="fdr_bh")[1]
    levels, count = np.sort(first), len(first)
    nulls = (count - np.arange(1, count + 1)) / count
    reach = np.append(levels[:-1] / nulls[:-1], np.inf)
    k = np.searchsorted(reach, first)
    least = np.minimum(levels[k], np.where(k > 0, first * nulls[k - 1], np.inf))
    return least if method == "fdr_tsbh" else np.minimum(1, least / (1 - least))


def needed_together(pvalue: float, tests: int, method: str | None, level: float) -> int:
    """Count how many tests must share a p-value to pass the correction, if the others have 1.

    If all of them together would not, the count is ``tests + 1``.
    """

    def passes(k: int) -> bool:
        return qvalues(np.where(np.arange(tests) < k, pvalue, 1), method)[0] <= level

    return bisect_left(range(tests + 1), True, lo=1, key=passes)


def strongest_first(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by p-value. Among ties the margin decides, if there is one, and then the statistic."""
    # The last key counts most.
    keys = [-table["statistic" if "statistic" in table else "z"].abs().to_numpy()]
    if "margin" in table:
        keys.append(-table["margin"].to_numpy())
    keys.append(table["pvalue"].to_numpy())
    # The pool can rank the taxa otherwise than their own p-values do.
    if "pooled_pvalue" in table:
        keys.append(table["qvalue"].to_numpy())
    return table.iloc[np.lexsort(keys)]


def at_least_pvalue(table: pd.DataFrame) -> pd.Series:
    """Say which rows have no permutation beyond their statistic."""
    if "permutations" not in table:
        return pd.Series(False, table.index)
    return permutations_beyond(table) < 5e-7


def is_extrapolated(table: pd.DataFrame) -> pd.Series:
    """Say which rows have a p-value beyond the permutations."""
    if "extrapolated" not in table:
        return pd.Series(False, table.index)
    return table["extrapolated"].eq(True)


def permutations_beyond(table: pd.DataFrame) -> pd.Series:
    """Count the permutations beyond each row's statistic, or give NaN if none gave its p-value."""
    drawn, sides = table["permutations"], np.where(table["df"] == 1, 2, 1)
    return (table["pvalue"] * (drawn + 1) / sides - 1).where((drawn > 0) & ~is_extrapolated(table))
