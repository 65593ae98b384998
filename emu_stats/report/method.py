"""A test in words: its name, what it estimates, and notes on how it was run."""

from dataclasses import dataclass

import numpy as np
from statsmodels.stats.multitest import multitest_alias, multitest_methods_names

from ..errors import Note, count_of
from ..study.scale import RESCALED
from ..tested import Permutations, Settings, Shuffling, Thinning
from .answers import Answer
from .text import times

# Beyond this many distinct permutations, their number limits no p-value.
PLENTY = 10**6


@dataclass(frozen=True)
class Method:
    """Words for a test that gave some ``answers``, on a fit with this ``cov_type``, if any."""

    options: Settings
    cov_type: str | None
    answers: list[Answer]

    @property
    def kind(self) -> str:
        """The name by which a user asks for it."""
        return self.options.method

    @property
    def single(self) -> bool:
        """Whether any hypothesis has one contrast."""
        return any(answer.df == 1 for answer in self.answers)

    @property
    def joint(self) -> bool:
        """Whether any has several."""
        return any(answer.df > 1 for answer in self.answers)

    @property
    def pooled(self) -> bool:
        """Whether the q-values come from all taxa's permutations."""
        return self.typical and self.options.pool

    @property
    def permutations(self) -> list[Permutations]:
        """How each comparison was permuted."""
        return [answer.permutations for answer in self.answers if answer.permutations]

    @property
    def thinned(self) -> list[tuple[Answer, Thinning]]:
        """The comparisons whose deeper side was thinned."""
        return [(answer, answer.thinning) for answer in self.answers if answer.thinning]

    @property
    def name(self) -> str:
        """What the test is called within a sentence."""
        if self.kind == "wald":
            return "jackknife Wald test" if self.jackknifed else "Wald test"
        if self.kind == "score":
            return "guarded score test" if self.options.guard else "robust score test"
        return "pooled shift test" if self.pooled else f"{self.kind} test"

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
        return self.kind == "shift"

    @property
    def inverted(self) -> bool:
        """Whether the intervals invert a permutation-based test. Otherwise they are Wald's."""
        return self.kind not in ("wald", "score")

    @property
    def jackknifed(self) -> bool:
        """Whether any number in the table comes from the jackknife. A joint score test has none."""
        return self.cov_type == "HC3" and (
            self.kind == "wald" or (self.kind == "score" and self.single)
        )

    @property
    def has_own_df(self) -> bool:
        """Whether each taxon's test has its own degrees of freedom."""
        return self.jackknifed and self.kind == "wald"

    @property
    def intervals_hold(self) -> bool:
        """Whether the intervals cover as often as they claim to, on real tables."""
        return self.inverted or self.jackknifed

    @property
    def alpha(self) -> float | None:
        """One minus the level of the intervals, or None if there are none."""
        return self.options.alpha if self.options.intervals or not self.inverted else None

    @property
    def sampled(self) -> bool:
        """Whether p-values come from a sample of the permutations, so that the least is a bound."""
        return any(each.seed is not None for each in self.permutations)

    @property
    def least_pvalue(self) -> float:
        """The least p-value that the design could hand to the correction."""
        return min((each.least_pvalue for each in self.answers), default=0.0)

    @property
    def quantity(self) -> str:
        """What changes."""
        return "typical abundance" if self.typical else "mean true abundance"

    @property
    def fold_change(self) -> str:
        """What an estimate is, in a heading."""
        return "typical fold change" if self.typical else "fold change in mean"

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
        if not self.permutations:
            return {}
        most, seed = self.most_permutations, self.seed
        count = f"up to {most:,} for each taxon, seed {seed} (NumPy {self.options.numpy_version})"
        if seed is None:
            count = f"all {most + 1:,} distinct permutations"
        return {"Shuffling": self.schemes, "Permutations": count}

    @property
    def notes(self) -> list[Note]:
        """What a reader may want to know of how the test was run. None of it is a doubt."""
        notes = [_pooling_note(each.own_pvalues) for each in self.permutations if self.pooled]
        if any(answer.recentred for answer in self.answers):
            finding = (
                "The test and its estimates are relative to the common taxa, since the penalty "
                "sets the estimates of rare ones."
            )
            notes.append(Note(finding, "So they differ by a constant from results.params."))
        if any(answer.rescaled for answer in self.answers):
            notes.append(Note(RESCALED))
        notes += [_limits_note(answer, each) for answer, each in self.thinned if each.limited]
        notes += [_thinning_note(answer, each, self.options.rng) for answer, each in self.thinned]
        dependence = "Samples of one cluster may depend on one another in any way."
        notes += [
            Note(dependence, advice)
            for each in self.permutations
            if (advice := strata_advice(each))
        ]
        fewest = min((each.distinct for each in self.permutations), default=PLENTY)
        if not self.pooled and fewest < PLENTY:
            smallest = max(each.smallest_pvalue for each in self.permutations)
            least = f"the smallest possible p-value is {smallest:.2g}"
            notes.append(Note(f"With {fewest:,} distinct permutations, {least}."))
        return list(dict.fromkeys(notes))

    @property
    def limits(self) -> list[Note]:
        """What a reader of the table alone must know of the method, in few words."""
        notes = []
        if self.pooled:
            notes.append(Note("The error rate is controlled over the table, not for each taxon."))
        if any(thinning.limited for _, thinning in self.thinned):
            notes.append(Note("Fold changes are overstated for taxa near their detection limits."))
        return notes

    @property
    def schemes(self) -> str:
        """What was shuffled."""
        return "; ".join(dict.fromkeys(_scheme(each.shuffling) for each in self.permutations))

    @property
    def most_permutations(self) -> int:
        """The most permutations that any taxon got."""
        return max(each.drawn for each in self.permutations)

    @property
    def seed(self) -> int | None:
        """The seed of the permutations, or None if they were all listed."""
        seeds = (each.seed for each in self.permutations)
        return next((seed for seed in seeds if seed is not None), None)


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


def _limits_note(answer: Answer, thinning: Thinning) -> Note:
    return Note(
        f"The table has detection limits: {count_of(thinning.limited, 'taxon')} with zeros but no "
        f"small counts (the median limit is {thinning.median_limit:,.0f} reads). A deeper sample "
        f"clears a limit more often, so along {answer.label!r} the deeper samples were thinned, "
        f"and what then fell below a limit was set to 0. Fold changes are overstated for taxa near "
        f"their limits."
    )


def _thinning_note(answer: Answer, thinning: Thinning, seed: int) -> Note:
    """Tell a gap in sequencing depth from one that the reference or the loads make."""
    thinned = f"so the deeper samples were thinned at random (seed {seed})."
    if answer.has_reference and answer.reference is not None and answer.reference.absent:
        return Note(f"The reference is nearly absent from one side of {answer.label!r}, {thinned}")
    other = "the reference's share of the reads" if answer.has_reference else "the loads"
    cause = (
        f"The numbers of reads account for {thinning.sequencing_ratio:.1f}-fold, and {other} for "
        f"the rest."
    )
    if thinning.sequencing_ratio < 1.25:
        cause = f"That comes from {other}, and not from sequencing."
    elif thinning.ratio / thinning.sequencing_ratio < 1.25:
        cause = "That comes from the numbers of reads."
    size = f"{thinning.ratio:.1f}-fold" if thinning.ratio < 100 else times(np.log(thinning.ratio))
    return Note(f"Effective depth differs {size} along {answer.label!r}, {thinned} {cause}")


_SCHEMES = {
    "samples": "labels shuffled",
    "clusters": "labels shuffled among whole clusters: {}",
    "means": "labels shuffled among whole clusters, and kept or reversed within each: {}",
    "pairs": "labels swapped within each of {}",
    "reversed": "each cluster's labels kept or reversed together: {}",
    "schedules": "labels shuffled among whole clusters that have a similar schedule of visits, and "
    "otherwise kept or reversed: {}",
}


def _scheme(shuffling: Shuffling) -> str:
    kind, clusters, name, strata, apart, *_ = shuffling
    words = _SCHEMES[kind].format(count_of(clusters, "cluster") + (f" ({name})" if name else ""))
    suffix = f", within strata of {strata}" if strata else ""
    suffix += ", the groups compared kept apart from the rest" if apart else ""
    return words + (suffix or (" freely" if kind == "samples" else ""))


def strata_advice(permutations: Permutations) -> str:
    """Say how ``strata=`` would do better, if it would."""
    if not permutations.shuffling.could_stratify:
        return ""
    name, arm = permutations.shuffling.cluster_name, permutations.shuffling.recurring_in
    return (f"{same_or_not(arm, name)} " if arm and name else "") + (
        f"If a cluster's samples have no order, as in matched sets or centres but not in a time "
        f"series, strata={repr(name) if name else ''} shuffles them, and finds more."
    )


def correction_name(method: str | None) -> str:
    """Return the name under which a paper would cite the method."""
    if method is None:
        return "none"
    cited = {"fdr_bh": "Benjamini-Hochberg (FDR)", "fdr_by": "Benjamini-Yekutieli (FDR)"}
    return {**multitest_methods_names, **cited}[multitest_alias[method]]


def same_or_not(arm: str, name: str) -> str:
    """Ask whether labels that recur in each group mean the same."""
    return (
        f"Are they the same {name} in each {arm}? Then all is well. If each {arm} only numbers its "
        f"own, pass groups={[arm, name]!r}, and no strata."
    )
