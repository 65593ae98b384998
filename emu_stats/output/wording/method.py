"""A test in words: its name, what it estimates, and notes on how it was run."""

from dataclasses import dataclass

from ...exceptions import Advice, Note
from ...inference.methods.records import (
    CommonTaxaInstead,
    DetectionLimits,
    LeastPValue,
    Permutations,
    Procedure,
    ReferenceShare,
    Rescaled,
    Thinning,
)

# Beyond this many distinct permutations, their number limits no p-value.
PLENTY = 10**6


@dataclass(frozen=True, kw_only=True)
class Method:
    """Words for a ``procedure``, on a fit with this ``cov_type``.

    ``single`` and ``joint`` say whether any of its hypotheses has one contrast, or several.
    """

    procedure: Procedure
    cov_type: str
    single: bool
    joint: bool

    @property
    def name(self) -> str:
        """What the test is called within a sentence."""
        if self.procedure.kind == "wald":
            return "jackknife Wald test" if self.jackknifed else "Wald test"
        return (
            "robust score test" if self.procedure.kind == "score" else f"{self.procedure.kind} test"
        )

    @property
    def title(self) -> str:
        """The heading of a table of such tests."""
        return f"{self.name[0].upper()}{self.name[1:]}s"

    @property
    def statistic(self) -> str | None:
        """The heading of the statistic, or None if a reader can make nothing of it."""
        if self.inverted:
            return None
        return "F" if self.has_own_df else "chi2"

    @property
    def typical(self) -> bool:
        """Whether the estimates are of the typical sample. Otherwise they are of the mean."""
        return self.procedure.kind in ("shift", "pooled shift")

    @property
    def inverted(self) -> bool:
        """Whether the intervals invert a permutation-based test. Otherwise they are Wald's."""
        return self.procedure.kind not in ("wald", "score")

    @property
    def jackknifed(self) -> bool:
        """Whether any number in the table comes from the jackknife. A joint score test has none."""
        return self.cov_type == "HC3" and (
            self.procedure.kind == "wald" or (self.procedure.kind == "score" and self.single)
        )

    @property
    def has_own_df(self) -> bool:
        """Whether each taxon's test has its own degrees of freedom."""
        return self.jackknifed and self.procedure.kind == "wald"

    @property
    def intervals_hold(self) -> bool:
        """Whether the intervals cover as often as they claim to, on real tables."""
        return self.inverted or self.jackknifed

    @property
    def alpha(self) -> float | None:
        """One minus the level of the intervals, or None if there are none."""
        return self.procedure.alpha

    @property
    def sampled(self) -> bool:
        """Whether p-values come from a sample of the permutations, so that the least is a bound."""
        return any(each.seed is not None for each in self.procedure.found(Permutations))

    @property
    def least_pvalue(self) -> float:
        """The least p-value that the design could hand to the correction."""
        return min((each.value for each in self.procedure.found(LeastPValue)), default=0.0)

    @property
    def quantity(self) -> str:
        """What changes."""
        return "typical abundance" if self.typical else "mean true abundance"

    @property
    def fold_change(self) -> str:
        """What an estimate is, in a heading."""
        return "typical fold change" if self.typical else "fold change in mean"

    @property
    def basis(self) -> str | None:
        """What replaces "relative to" a reference, if there are loads."""
        if (load := self.procedure.load) is None:
            return None
        if load.equal:
            return "as a share of the reads"
        name = f" {load.name!r}" if load.name else ""
        return f"in absolute terms, by the measured load{name}"

    @property
    def level(self) -> str:
        """That of the intervals."""
        return f"{100 - 100 * (self.alpha or 0):g}%"

    @property
    def interval(self) -> str:
        """What the intervals are called."""
        if self.inverted:
            return f"{self.level} interval"
        return f"{self.level} {'jackknife' if self.jackknifed else 'Wald'} interval"

    @property
    def ends(self) -> tuple[str, str]:
        """The headings of an interval's ends."""
        tail = 50 * (self.alpha or 0.05)
        return f"{tail:g}%", f"{100 - tail:g}%"

    @property
    def facts(self) -> dict[str, str]:
        """The lines of a summary's header about the permutations."""
        if not self.procedure.found(Permutations):
            return {}
        most, seed = self.most_permutations, self.seed
        count = f"up to {most:,} for each taxon, seed {seed} (NumPy {self.procedure.numpy_version})"
        if seed is None:
            count = f"all {most + 1:,} distinct permutations"
        return {"Shuffling": self.schemes, "Permutations": count}

    @property
    def notes(self) -> list[Note]:
        """What a reader may want to know of how the test was run. None of it is a doubt."""
        found, permutations = self.procedure.found, self.procedure.found(Permutations)
        notes = []
        if self.procedure.kind == "pooled shift":
            notes += [_pooling_note(each.own_pvalues) for each in permutations]
        if found(CommonTaxaInstead):
            finding = (
                "The test and its estimates are relative to the common taxa, since the penalty "
                "sets the estimates of rare ones."
            )
            notes.append(Note(finding, Advice("So they differ by a constant from results.params.")))
        if len({each.rank for each in found(ReferenceShare)}) > 1:
            notes.append(Note("Each rank is measured against a reference of its own."))
        if found(Rescaled):
            finding = (
                "The table is not in reads, so each sample was divided by what one read is in it: "
                "the number of which its values are multiples, or else its least value."
            )
            notes.append(Note(finding))
        notes += map(_limits_note, found(DetectionLimits))
        notes += map(self._thinning_note, found(Thinning))
        dependence = "Samples of one cluster may depend on one another in any way."
        notes += [Note(dependence, each.advice) for each in permutations if each.advice]
        fewest = min((each.distinct for each in permutations), default=PLENTY)
        if self.procedure.kind != "pooled shift" and fewest < PLENTY:
            smallest = max(each.smallest_pvalue for each in permutations)
            least = f"the smallest possible p-value is {smallest:.2g}"
            notes.append(Note(f"With {fewest:,} distinct permutations, {least}."))
        return list(dict.fromkeys(notes))

    @property
    def limits(self) -> list[Note]:
        """What a reader of the table alone must know of the method, in few words."""
        notes = []
        if self.procedure.kind == "pooled shift":
            notes.append(Note("The error rate is controlled over the table, not for each taxon."))
        if self.procedure.found(DetectionLimits):
            notes.append(Note("Fold changes are overstated for taxa near their detection limits."))
        return notes

    @property
    def trims(self) -> bool:
        """Whether the reference leaves out any taxa that plainly changed."""
        return self.typical and any(k.is_median for k in self.procedure.found(ReferenceShare))

    @property
    def schemes(self) -> str:
        """What was shuffled."""
        return "; ".join(dict.fromkeys(each.scheme for each in self.procedure.found(Permutations)))

    @property
    def most_permutations(self) -> int:
        """The most permutations that any taxon got."""
        return max(each.drawn for each in self.procedure.found(Permutations))

    @property
    def seed(self) -> int | None:
        """The seed of the permutations, or None if they were all listed."""
        seeds = (each.seed for each in self.procedure.found(Permutations))
        return next((seed for seed in seeds if seed is not None), None)

    def _thinning_note(self, thinning: Thinning) -> Note:
        """Tell a gap in sequencing depth from one that the reference or the loads make."""
        other = "the reference's share of them" if self.basis is None else "the loads"
        rest = thinning.ratio / thinning.sequencing_ratio
        cause = (
            f"The numbers of reads account for {thinning.sequencing_ratio:.1f}-fold, and {other} "
        )
        cause += "for the rest."
        if thinning.sequencing_ratio < 1.25:
            cause = (
                f"That comes from {other.replace('them', 'the reads')}, and not from sequencing."
            )
        elif rest < 1.25:
            cause = "That comes from the numbers of reads."
        return Note(
            f"Effective depth differs {thinning.ratio:.1f}-fold along {thinning.label!r}, so the "
            f"deeper samples were thinned at random (seed {thinning.seed}). {cause}"
        )


def _pooling_note(own_pvalues: bool) -> Note:
    """Say which p-values a pooled table has."""
    if own_pvalues:
        kind = "Each p-value comes from one taxon's permutations, and the q-values from all taxa's."
    else:
        kind = (
            "The design has too few permutations to give each taxon its own p-value, so p-values "
            "and intervals come from taxa of similar abundance, and q-values from all taxa."
        )
    return Note(
        f"{kind} Pooling assumes that unchanged taxa have similar statistics, so the error rate is "
        "controlled over the whole table, and not for each taxon alone."
    )


def _limits_note(limits: DetectionLimits) -> Note:
    return Note(
        "The table has detection limits: its taxa have zeros but no small counts (the median limit "
        f"is {limits.median_limit:,.0f} reads). A deeper sample clears a limit more "
        f"often, so along {limits.label!r} the deeper samples were thinned, and what then fell "
        "below a limit was set to 0. Fold changes are overstated for taxa near their limits."
    )
