"""The model and the data behind a table, as plain values that outlive the counts."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

from ..errors import Note
from ..glm.fit import Fit
from ..study.study import Study, Twin, by_reason
from .words import term_in_words

NOT_CONVERGED = Note("The fit did not converge, so it gives no p-values or intervals.")

LEVELLED = Note(
    "The table has detection limits, which deeper samples clear more often, so their limits were "
    "raised to the same share of the reads."
)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """The model and its data.

    Attributes
    ----------
    formula, terms
    samples, fewest_samples
        The most and the least that any comparison had. They differ only in a screen.
    clusters, cluster_name
    filters, dropped
        Each loss is a noun, a reason and some labels.
    notes
    names, lineages, twins
        Of the taxa, by their labels.
    ranks
        How many taxa each rank has, from the top, if they were summed.
    cov_type, penalized, converged
        Those of the paper's fit. A shift test has none, and so no ``cov_type``.
    fingerprint, files
        A digest of the data, and the files that they came from.
    """

    formula: str
    terms: list[str]
    samples: int
    fewest_samples: int
    clusters: int | None
    cluster_name: str | None
    filters: list[str]
    dropped: list[tuple[str, str, list[Hashable]]]
    notes: list[Note]
    names: dict[Hashable, str]
    lineages: dict[Hashable, str]
    twins: dict[Hashable, Twin]
    ranks: dict[str, int]
    cov_type: str | None
    penalized: bool
    converged: bool
    fingerprint: str
    files: tuple[str, ...]

    def count_dropped(self, noun: str) -> int:
        """Count the samples or the taxa that were left out."""
        return sum(len(labels) for kind, _, labels in self.dropped if kind == noun)

    @property
    def facts(self) -> dict[str, str]:
        """The lines of a summary's header about the data."""
        samples = f"{self.samples:,} used, {self.count_dropped('sample'):,} dropped"
        if self.fewest_samples < self.samples:
            samples = f"{self.fewest_samples:,} to {self.samples:,} used, as each variable allows"
        taxa = f"{len(self.names):,} used, {self.count_dropped('taxon'):,} dropped"
        taxa += "".join(f"; summed to {rank}" for rank in self.ranks)
        if len(self.ranks) > 1:
            taxa = ", ".join(f"{size:,} at {rank}" for rank, size in self.ranks.items())
            taxa += "; a taxon with one child is tested once"
        clusters = "none (independent samples)"
        if self.clusters is not None:
            clusters = f"{self.clusters:,}" + (
                f" ({self.cluster_name})" if self.cluster_name else ""
            )
        return {"Formula": self.formula, "Samples": samples, "Taxa": taxa, "Clusters": clusters}

    @property
    def fit_facts(self) -> dict[str, str]:
        """The lines about the paper's fit, if there was one."""
        if self.cov_type is None:
            return {}
        estimator = "Firth-penalized" if self.penalized else "unpenalized"
        unit = "sample" if self.clusters is None else "cluster"
        kinds = {
            "HC3": f"jackknife (HC3) over {unit}s, with t degrees of freedom",
            "naive": "naive (Poisson)",
        }
        return {
            "Estimator": f"{estimator}, {'converged' if self.converged else 'NOT CONVERGED'}",
            "Covariance": kinds.get(self.cov_type, "robust (sandwich)"),
        }

    def over_screen(self, own: list["Provenance"]) -> "Provenance":
        """Add what each screened variable's ``own`` samples and taxa were."""
        dropped, notes = list(self.dropped), list(self.notes)
        for each in own:
            dropped += [
                loss for loss in each.dropped if loss[0] == "sample" and loss not in dropped
            ]
            notes += [note for note in each.notes if note not in notes]
        # Among a variable's own samples, other taxa can pass a filter.
        every = [self, *own]
        return replace(
            self,
            samples=max(each.samples for each in own),
            fewest_samples=min(each.samples for each in own),
            dropped=dropped,
            notes=notes,
            names={label: name for each in every for label, name in each.names.items()},
            lineages={label: text for each in every for label, text in each.lineages.items()},
            cov_type=own[0].cov_type,
            converged=all(each.converged for each in own),
        )


def provenance_of(study: Study, fit: Fit | None) -> Provenance:
    """Record a study, and its fit if the test used one."""
    design = study.design
    terms = [term for term in design.terms if term.factors or design.constant[term.columns[0]] == 0]
    # Interactions go last, where their "and" cannot be taken for that of the list.
    terms.sort(key=lambda term: len(term.factors))
    tested, labels = study.find_taxa(None).tolist(), study.taxa.tolist()
    ranks = [study.rank] * len(labels) if study.ranks is None else study.ranks
    return Provenance(
        formula=study.formula or f"none; design columns {', '.join(design.columns)}",
        terms=[term_in_words(design, term.factors) or term.name for term in terms],
        samples=len(study.samples),
        fewest_samples=len(study.samples),
        clusters=None if study.clusters is None else study.units,
        cluster_name=study.cluster_name,
        filters=study.filters,
        dropped=[
            (noun, reason, lost)
            for noun, losses in (("sample", study.dropped_samples), ("taxon", study.dropped_taxa))
            for reason, lost in by_reason(losses).items()
        ],
        notes=[
            *_subject_notes(study),
            *study.notes,
            *([LEVELLED] if fit and fit.levelled is not None else []),
        ],
        names={labels[j]: study.shown_names[j] for j in tested},
        lineages={labels[j]: study.lineages[j] for j in tested} if study.lineages else {},
        twins=study.twins,
        ranks=dict(Counter(rank for j in tested if (rank := ranks[j]))),
        cov_type=None if fit is None else fit.cov_type,
        penalized=fit is None or fit.penalize,
        converged=fit is None or fit.estimate.converged,
        fingerprint=study.fingerprint,
        files=study.files,
    )


def _subject_notes(study: Study) -> list[Note]:
    if study.subjects is None:
        return []
    return [
        Note(
            f"The term {study.cluster_name!r} has few samples in each level, so its levels were "
            f"taken as clusters."
        )
    ]
