"""One checked study, with a record of all that was left out."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from ..errors import InputError, Note, examples, unknown_name
from .align import per_sample
from .design import Design
from .formula import Coder
from .frames import combined, has_labels, names_columns, plain_labels, tidy

# Taxa seen this often have estimates that the penalty hardly moves. On a table with few of
# them, the cut is lowered until the reference is steady.
COMMON_PREVALENCE, FEWEST_COMMON = 0.3, 20


class Twin(NamedTuple):
    """A taxon with the same reads as one below it, which takes the result of that ``child``."""

    name: str
    lineage: str
    child: Hashable


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """Counts (n, J) and a design, ready to fit. Dropped labels come with their reasons."""

    counts: Array
    samples: pd.Index
    taxa: pd.Index
    design: Design
    clusters: Indices | None
    cluster_name: str | None
    formula: str | None
    dropped_samples: list[tuple[Hashable, str]]
    dropped_taxa: list[tuple[Hashable, str]]
    # Each sample's reads in the taxa that were dropped. Early saved fits do not say.
    filtered_reads: Array | None
    notes: list[Note]
    # Every column of the user's table, or in a loaded fit those that the model uses.
    covariates: pd.DataFrame
    # What summaries and figures call each taxon, or None to use its label.
    names: list[str] | None
    # The filters that were applied, each completing the phrase "We left out ...".
    filters: list[str]
    # Which rows of the user's table are in use, if that is known.
    kept: Mask | None = None
    # What the user calls each cluster, if that is known.
    cluster_labels: list[Hashable] | None = None
    # Each taxon's lineage as text, and the rank that the taxa were summed to, if those are known.
    lineages: list[str] | None = None
    rank: str | None = None
    # With several ranks side by side, that of each taxon. Those of the lowest, ``rank``, come
    # first.
    ranks: list[str] | None = None
    # With several ranks, the taxa that are not tested a second time, by their labels.
    twins: dict[Hashable, Twin] = field(default_factory=dict)
    # What one read was in each sample of a table that was not in reads.
    read_sizes: Array | None = None
    # The checks that the user overruled, and the files that were read.
    accepted: frozenset[str] = frozenset()
    files: tuple[str, ...] = ()
    # The factor that was taken for the clusters, if the user gave none.
    subjects: str | None = None
    # The means to code new samples. A loaded fit has none, since it never evaluates its formula.
    coder: Coder | None = None

    @cached_property
    def lowest(self) -> slice:
        """The taxa that count each read once. They alone set the depths and the reference."""
        return slice(0, len(self.taxa) if self.ranks is None else self.ranks.count(str(self.rank)))

    @property
    def units(self) -> int:
        """The number of independent units: clusters if there are any, otherwise samples."""
        return len(self.samples) if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def unit_of(self) -> Indices:
        """Each sample's independent unit."""
        return np.arange(len(self.samples)) if self.clusters is None else self.clusters

    @property
    def unit_name(self) -> str:
        """What the independent units are."""
        return "sample" if self.clusters is None else "cluster"

    @property
    def unit_labels(self) -> pd.Index:
        """The labels of the samples, or of the clusters."""
        if self.clusters is None:
            return self.samples.copy()
        return pd.Index(self.cluster_labels or range(self.units), name=self.cluster_name)

    @cached_property
    def totals(self) -> Array:
        """Each sample's reads, before any taxa were dropped."""
        kept = self.counts[:, self.lowest].sum(axis=1)
        return kept if self.filtered_reads is None else kept + self.filtered_reads

    @cached_property
    def prevalence(self) -> Array:
        """The share of samples in which each taxon was seen."""
        return self.present.mean(axis=0)

    @cached_property
    def present(self) -> Mask:
        """Where each taxon was seen, (n, J)."""
        return self.counts > 0

    @cached_property
    def common_prevalence(self) -> float:
        """The least prevalence of a common taxon, rounded down for a reader."""
        return float(np.floor(1000 * least_common(self.prevalence[self.lowest]) + 1e-9) / 1000)

    @cached_property
    def unclustered(self) -> "Study":
        """The study without any clusters that the user did not give."""
        if self.subjects is None:
            return self
        return replace(self, clusters=None, cluster_name=None, cluster_labels=None, subjects=None)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the data, the same on every machine."""
        clusters = None if self.clusters is None else self.clusters.tolist()
        digest = hashlib.sha256(repr((self.taxa.tolist(), clusters)).encode())
        for values in (self.counts, self.design.matrix):
            digest.update(values.astype("<f4", order="C").data)
        return digest.hexdigest()

    def clustered(self, groups: pd.Series) -> "Study":
        """Return the study with a cluster for each sample, none of them missing."""
        codes, labels = pd.factorize(groups.astype(object))
        if len(labels) < 2:
            raise InputError(
                f"groups has only one cluster, {examples(labels)}, and a robust covariance needs "
                "several. Leave groups out if the samples are independent."
            )
        name = None if groups.name is None else str(groups.name)
        listed = plain_labels(pd.Index(labels.tolist(), tupleize_cols=False)).tolist()
        return replace(
            self, clusters=codes, cluster_name=name, cluster_labels=listed, subjects=None
        )

    @cached_property
    def shown_names(self) -> list[str]:
        """What summaries and figures call each taxon."""
        return self.names or list(map(str, self.taxa.tolist()))

    def knows(self, name: str) -> bool:
        """Say whether there is a covariate of this name."""
        return name in self.covariates

    def per_sample(self, given: Any, what: str) -> pd.Series:
        """Return a value for each sample used, from a covariate's name or from the values."""
        if isinstance(given, str):
            if not self.knows(given):
                error = unknown_name(f"column for {what}:", given, self.covariates.columns)
                saved = " A loaded fit has only the columns that its model uses; pass the values."
                raise InputError(f"{error}{saved}" if self.kept is None else str(error))
            return tidy(self.covariates[given])
        if what in ("groups", "strata") and names_columns(given, self.covariates.columns):
            return combined([self.per_sample(name, what) for name in given])
        if self.kept is not None and np.shape(given) == self.kept.shape:
            labelled = isinstance(given, pd.Series) and has_labels(given.index)
            given = given if labelled else pd.Series(given)[self.kept].set_axis(self.samples)
        return tidy(per_sample(given, self.samples, what)).set_axis(self.samples)

    def find_taxa(self, taxa: Any) -> Indices:
        """Return the positions of one label or several; None means all."""
        if taxa is None:
            return (
                np.arange(len(self.taxa)) if self.ranks is None else self._distinct_from_the_top()
            )
        wanted = list(taxa) if pd.api.types.is_list_like(taxa) else [taxa]
        if not wanted:
            raise InputError("The list of taxa is empty. Name at least one.")
        position = {str(label).strip(): j for j, label in enumerate(self.taxa)}
        dropped = {str(label).strip(): reason for label, reason in self.dropped_taxa}
        for label in wanted:
            if (key := str(label).strip()) in dropped:
                raise InputError(f"The taxon {label!r} was dropped from the model: {dropped[key]}.")
            if key not in position and key in (self.names or ()):
                position[key] = (self.names or []).index(key)
            if key not in position:
                raise unknown_name("taxon", label, self.names or self.taxa)
        return pd.unique(np.array([position[str(label).strip()] for label in wanted]))

    def _distinct_from_the_top(self) -> Indices:
        order = np.r_[self.lowest.stop : len(self.taxa), : self.lowest.stop]
        return order[~self.taxa[order].isin(list(self.twins))]


def least_common(prevalence: Any) -> float:
    """Return the least prevalence of a common taxon, among taxa with these prevalences."""
    return float(min([COMMON_PREVALENCE, *np.sort(prevalence)[-FEWEST_COMMON:]]))


def by_reason(dropped: list[tuple[Hashable, str]]) -> dict[str, list[Hashable]]:
    """Group dropped labels by their reason."""
    grouped: dict[str, list[Hashable]] = {}
    for label, reason in dropped:
        grouped.setdefault(reason, []).append(label)
    return grouped
