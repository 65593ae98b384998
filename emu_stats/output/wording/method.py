"""A test in words: its name, what it estimates, and its sentences for a methods section."""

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

_SHIFT = (
    "Each taxon was tested for a shift in its abundance by a permutation test. To allow for "
    "sequencing depth without a pseudocount, each count was replaced by the taxon's chances of "
    "being detected after rarefaction to a series of depths. The reported fold change is the "
    "shift that best accounts for the difference in those chances, with a small penalty that "
    "keeps it finite. This test and estimate are emu_stats' own, and are not part of the "
    "published method."
)
_PERMUTATION = (
    "Each taxon was tested with a permutation test of a score statistic for the same fold "
    "change. That test is emu_stats' own, and is not part of the published method."
)
_POOLING = (
    "Each taxon's variance was moderated towards that of taxa of similar abundance (Smyth, 2004), "
    "allowing for unequal noise among the samples. The false discovery rate was estimated from the "
    "permuted statistics of all taxa together (Tusher, Tibshirani and Chu, 2001). The community as "
    "a whole was tested on the same permutations, by a pseudo-F ratio of the same depth-adjusted "
    "abundances, as in PERMANOVA (Anderson, 2001)."
)
_POOLING_REFERENCES = (
    "Anderson, M. J. (2001). Austral Ecology 26, 32-46",
    "Smyth, G. K. (2004). Statistical Applications in Genetics and Molecular Biology 3, Article 3",
    "Tusher, V. G., Tibshirani, R. and Chu, G. (2001). PNAS 98, 5116-5121",
)
_JACKKNIFE_REFERENCES = (
    "MacKinnon, J. G. and White, H. (1985). Journal of Econometrics 29, 305-325",
    "Satterthwaite, F. E. (1946). Biometrics Bulletin 2, 110-114",
)
_HOTELLING_REFERENCE = (
    "Pustejovsky, J. E. and Tipton, E. (2018). Journal of Business and Economic Statistics 36, "
    "672-683"
)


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
        most, seed = self._most_permutations, self._seed
        count = f"up to {most:,} for each taxon, seed {seed}"
        if seed is None:
            count = f"all {most + 1:,} distinct permutations"
        return {"Shuffling": self._schemes, "Permutations": count}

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
    def account(self) -> list[str]:
        """Sentences for a methods section."""
        if not self.inverted:
            return [f"Each taxon was tested with {self._classical_test}."]
        found, most = self.procedure.found, self._most_permutations
        used = (
            f"up to {most:,} random permutations (seed {self._seed}), stopping early for taxa that "
            "were plainly not significant"
        )
        if self._seed is None:
            used = f"all {most + 1:,} distinct permutations"
        sentences = [
            _SHIFT if self.typical else _PERMUTATION,
            f"It used {used}, with {self._schemes}.",
        ]
        if any(each.adjusted for each in found(Permutations)):
            sentences.append("The tested variable was first adjusted for the other terms.")
        if thinned := found(Thinning):
            sentences.append(
                "Since the groups differed in effective depth, reads of the deeper samples were "
                f"discarded at random, so that they were thinned (seed {thinned[0].seed})."
            )
        if found(DetectionLimits):
            sentences.append(
                "Each taxon's least count was taken as its detection limit, and thinned counts "
                "below it were set to 0."
            )
        if self.procedure.kind == "pooled shift":
            sentences.append(_POOLING)
        return sentences

    @property
    def references(self) -> list[str]:
        """The works that the account cites, beside the paper."""
        cited: list[str] = []
        if self.procedure.kind == "pooled shift":
            cited += _POOLING_REFERENCES
        if self.jackknifed:
            cited += _JACKKNIFE_REFERENCES
        if self.has_own_df and self.joint:
            cited.append(_HOTELLING_REFERENCE)
        return sorted(cited)

    @property
    def trims(self) -> bool:
        """Whether the reference leaves out any taxa that plainly changed."""
        return self.typical and any(k.is_median for k in self.procedure.found(ReferenceShare))

    @property
    def _classical_test(self) -> str:
        if self.procedure.kind == "score" and self.joint:
            return (
                "emu_stats' joint form of those authors' robust score test, in which the robust "
                "covariance is never below the model-based one"
            )
        if self.procedure.kind == "score":
            return "those authors' robust score test"
        if self.jackknifed and self.joint:
            return (
                "a Wald test, referred to an F distribution as in the approximate Hotelling test "
                "of Pustejovsky and Tipton (2018)"
            )
        if self.jackknifed:
            return "a Wald test, referred to a t distribution"
        kind = "model-based" if self.cov_type == "naive" else "robust"
        return f"the {kind} Wald test, referred to a chi-squared distribution"

    @property
    def _schemes(self) -> str:
        return "; ".join(dict.fromkeys(each.scheme for each in self.procedure.found(Permutations)))

    @property
    def _most_permutations(self) -> int:
        return max(each.drawn for each in self.procedure.found(Permutations))

    @property
    def _seed(self) -> int | None:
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
