"""What a test did and found, as typed records. Only ``output/wording`` puts them into words."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

Kind = Literal["wald", "score", "permutation", "shift", "pooled shift"]


@dataclass(frozen=True)
class Finding:
    """Something that a test found out about its data or its design."""


@dataclass(frozen=True)
class LeastPValue(Finding):
    """The least p-value that a comparison could hand to the correction."""

    value: float


@dataclass(frozen=True, kw_only=True)
class Permutations(Finding):
    """How one comparison was permuted.

    Attributes
    ----------
    scheme, advice
        What was shuffled, and how ``strata=`` could do better, if it could.
    distinct, smallest_pvalue
        The permutations that the design allows, and the least p-value among them.
    drawn, seed
        The most that any taxon got, and their seed, or None if they were all listed.
    adjusted
        Whether the design has other terms, for which the labels were adjusted.
    own_pvalues
        Whether each taxon's own permutations gave its p-value. Otherwise a pool did.
    """

    scheme: str
    advice: str
    distinct: int
    smallest_pvalue: float
    drawn: int
    seed: int | None
    adjusted: bool
    own_pvalues: bool


@dataclass(frozen=True)
class CommonTaxaInstead(Finding):
    """The paper's estimates were taken against the common taxa, and not against all."""


@dataclass(frozen=True)
class Rescaled(Finding):
    """The table was not in reads, and was put in them."""


@dataclass(frozen=True, kw_only=True)
class Thinning(Finding):
    """The deeper side of a comparison was thinned.

    The sides' effective depths differ by ``ratio``. Their numbers of reads account for the factor
    ``sequencing_ratio`` of that, and the reference's share, or the loads, for the rest.
    """

    label: str
    ratio: float
    sequencing_ratio: float
    seed: int


@dataclass(frozen=True, kw_only=True)
class DetectionLimits(Finding):
    """The taxa have no count below limits of their own, and that was allowed for."""

    label: str
    median_limit: float


@dataclass(frozen=True, kw_only=True)
class ReferenceShare(Finding):
    """The reference of one comparison, and the log change in its own share of the reads.

    Attributes
    ----------
    label, rank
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
    """

    label: str
    rank: str | None
    estimate: float
    lower: float
    upper: float
    span: float
    moved: bool
    taxa: int
    left_out: int
    is_median: bool
    is_chosen: bool


@dataclass(frozen=True)
class Load:
    """The totals that replace a reference: measured ones with a ``name``, or ``equal`` ones."""

    name: str | None
    equal: bool


Found = TypeVar("Found", bound=Finding)


@dataclass(frozen=True)
class Procedure:
    """A test as it was run, with all that it found.

    ``alpha`` is None if there are no intervals. The ``settings`` must match for slices of the taxa
    to be combined.
    """

    kind: Kind
    alpha: float | None = 0.05
    load: Load | None = None
    settings: tuple[object, ...] = ()
    findings: tuple[Finding, ...] = ()
    # A seed draws the same numbers only under the same version.
    numpy_version: str = np.__version__

    def found(self, kind: type[Found]) -> list[Found]:
        """List the findings of one kind."""
        return [each for each in self.findings if isinstance(each, kind)]

    def adding(self, findings: Iterable[Finding]) -> "Procedure":
        """Add findings, and keep each once. This is the only way in which findings are merged."""
        return replace(self, findings=tuple(dict.fromkeys([*self.findings, *findings])))
