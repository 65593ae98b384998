"""An analysis in sentences: its finding, and a paragraph for the methods section."""

from bisect import bisect_left

import numpy as np
import pandas as pd

from ...exceptions import count_of
from ...inference.methods.community import CommunityRow
from ...inference.methods.corrections import correction_name, qvalues
from ...inference.questions.hypothesis_words import listing
from ...version import __version__
from . import reference, text
from .table_facts import Provenance, Question, TableFacts

USUAL_FDR = 0.1
CITATION = (
    "Clausen, D. S., Teichman, S. and Willis, A. D. (2026). Estimating Ratios of Means of "
    "Multicategory Data Observed with Sample and Category Perturbations. Biometrika. "
    "doi:10.1093/biomet/asag009"
)


def finding(table: pd.DataFrame, about: TableFacts, fdr: float, whole: bool = True) -> str:
    """Count the discoveries of the ``whole`` table or of a part, and say which way they point."""
    tested, found = int(table["pvalue"].notna().sum()), table[table["qvalue"] <= fdr]
    noun, question = "taxon" if len(about.questions) == 1 else "test", about.questions[0]
    level = f"{'p' if about.correction is None else 'q'} \u2264 {fdr:g}"
    level += ", with no correction for multiple testing" * (about.correction is None)
    count = f"{len(found):,}" if len(found) else "none"
    sentence = (
        f"{about.title}: {count} of {count_of(tested, noun)} "
        f"{'is' if len(found) < 2 else 'are'} significant ({about.method.name}, {level})"
    )
    if len(found) and noun == "taxon" and question.words.sides and not any(question.value):
        clear = found[found["flag"] != "opposite_sign"]["estimate"]
        counts = int((clear > 0).sum()), int((clear < 0).sum()), len(found) - len(clear)
        sides = *question.words.sides[::-1], "with no clear direction"
        sentence += ": " + listing([f"{k:,} {s}" for k, s in zip(counts, sides, strict=True) if k])
    if about.moved and len(found):
        sentence += ", relative to the reference"
    sentence += "." if len(found) or not whole else f". {reach(table, about, fdr)}"
    if whole:
        sentence = " ".join([*(k.finding for k in reference.moved_notes(about, fdr)), sentence])
    return sentence + " The fit did not converge." * (not about.converged)


def reach(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Say whether the design could have had a discovery, by the least p-value that it allows."""
    least, tests = about.method.least_pvalue, max(1, int(table["pvalue"].notna().sum()))
    if least > fdr:
        return (
            f"This design could not have had a discovery: it allows no p-value below {least:.2g}."
        )
    # With every other p-value at 1, this many at the least one pass the correction together.
    together = bisect_left(
        range(tests + 1),
        True,
        lo=1,
        key=lambda k: qvalues(np.where(np.arange(tests) < k, least, 1), about.correction)[0] <= fdr,
    )
    if together > tests:
        return "This design could not have had a discovery among so many tests."
    if together > 1:
        return f"This design could have had a discovery only if {together:,} taxa changed at once."
    return "This design could have had a discovery, but smaller changes may have been missed."


def community_findings(about: TableFacts) -> list[str]:
    """Word the test of the community for each comparison that has one."""
    rows = {each.label: each for each in about.discoveries if each.permuted}
    return [
        f"{question.words.title}, in the community as a whole: "
        f"{community_finding(rows[question.label].community)}."
        for question in about.questions
        if question.label in rows
    ]


def community_finding(row: CommunityRow) -> str:
    """Word the test of the community, to follow its name."""
    if np.isnan(row.pvalue):
        return "not tested, for want of replicates"
    least = ", the least that this design allows" * (row.pvalue <= row.least_pvalue * (1 + 1e-9))
    return (
        f"p = {text.pvalue(row.pvalue)}{least}; explains {row.r_squared:.1%} of the variation "
        f"({row.r_squared_by_chance:.1%} by chance)"
    )


def methods(table: pd.DataFrame, about: TableFacts) -> str:
    """Write the paragraph, from what was actually run."""
    made, cited = about.provenance, about.method.references
    bases = listing(list(dict.fromkeys(question.basis for question in about.questions)))
    estimator = "Firth-penalized" if made.penalized else "unpenalized"
    terms = listing(made.terms + ["each screened variable in turn"] * bool(about.screened))
    sentences = [
        *(note.finding for note in reference.moved_notes(about, USUAL_FDR)),
        f"Differential abundance was analysed with emu_stats {__version__}, using the model of "
        "Clausen, Teichman and Willis (2026), which allows for unknown sample and taxon effects.",
        *_data(made, len(about.names)),
        f"The log of each taxon's {about.method.quantity} was modelled as a function of "
        f"{terms}{f', by {estimator} estimation' * (not about.method.typical)}.",
        f"Fold changes are {bases}.",
        "The fit did not converge." * (not about.converged),
        _hypothesis(about),
        f"The samples were grouped by {about.group_sizes}." if about.has_groups else "",
        *about.method.account,
        _errors(about),
        _correction(table, about),
        f"Reference{'s' * bool(cited)}: {'. '.join([CITATION, *cited])}.",
    ]
    return text.one_line(" ".join(filter(None, sentences)))


def _data(made: Provenance, taxa: int) -> list[str]:
    lost = [f"{count_of(len(labels), noun)} ({why})" for noun, why, labels in made.dropped]
    kept = f"{count_of(made.samples, 'sample')} and {count_of(taxa, 'taxon')}"
    return [
        f"The counts were summed by {listing(made.ranks)}." * bool(made.ranks),
        f"Filters that ignored the covariates excluded {listing(made.filters)}."
        * bool(made.filters),
        f"Leaving out {listing(lost)} gave {kept}." if lost else f"The analysis used {kept}.",
        *(note.finding for note in made.data_notes),
    ]


def _hypothesis(about: TableFacts) -> str:
    first = about.questions[0]
    if len(about.questions) > 1 and about.by_term:
        return "Each term of the model was tested."
    if len(about.questions) > 1 and about.family:
        made = about.family[0].lower() + about.family[1:]
        return f"There were {len(about.questions):,} comparisons: {made}{first.words.suffix}."
    if len(about.questions) > 1:
        return (
            f"All {len(about.questions)} pairs of levels of "
            f"{first.words.variable or 'one factor'} were compared{first.words.suffix}."
        )
    return f"The test was of {_subject(first)}{first.words.suffix}{_against(first)}."


def _subject(question: Question) -> str:
    words = question.words
    if question.df > 1:
        return f"{words.phrase}, jointly on {question.df} degrees of freedom"
    return f"the contrast {words.phrase}" if words.difference is None else words.phrase


def _against(question: Question) -> str:
    if not any(question.value):
        return ""
    return f", with a fold change of {listing([text.fold(v) for v in question.value])} as the null"


def _errors(about: TableFacts) -> str:
    made, method, sentences = about.provenance, about.method, []
    if method.jackknifed:
        sentences.append(
            "Standard errors came from the jackknife (HC3; MacKinnon and White, 1985), leaving out "
            f"each {'sample' if made.clusters is None else 'cluster'} in turn. Each taxon had its "
            "own degrees of freedom (Satterthwaite, 1946), which were fewer if few samples held "
            "its reads. This use of the jackknife is emu_stats' own, and is not part of the "
            "published method."
        )
    if method.alpha is not None and any(question.df == 1 for question in about.questions):
        if method.inverted:
            source = "found by inverting the test"
        elif method.jackknifed:
            source = "t intervals"
        else:
            kind = "robust (sandwich)" if made.robust else "model-based (Poisson)"
            source = f"Wald intervals, from {kind} standard errors"
        sentences.append(f"The {method.level} confidence intervals were {source}.")
    if made.clusters is not None:
        name = f" ({made.cluster_name})" if made.cluster_name else ""
        ignored = "" if made.robust or method.inverted else ", which model-based errors ignore"
        sentences.append(f"The independent units were {made.clusters:,} clusters{name}{ignored}.")
    return " ".join(sentences)


def _correction(table: pd.DataFrame, about: TableFacts) -> str:
    tested, chosen = int(table["pvalue"].notna().sum()), table.index.get_level_values(-1).nunique()
    sentences = [f"Only {chosen:,} of the taxa were tested."] * (chosen < len(about.names))
    if tested < len(table):
        sentences.append(f"{count_of(len(table) - tested, 'test')} gave no p-value.")
    if about.correction is None:
        return " ".join([*sentences, "P-values were not adjusted for multiple testing."])
    scope = "within each term" if about.by_term else f"over {count_of(tested, 'test')}"
    name = correction_name(about.correction)
    return " ".join([*sentences, f"P-values were adjusted {scope} by the {name} method."])
