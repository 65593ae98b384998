"""An analysis in sentences: its finding, and a paragraph for the methods section."""

import pandas as pd

from ...exceptions import count_of
from ...inference.methods.corrections import correction_name
from ...inference.questions.hypothesis_words import listing
from ...version import __version__
from . import text
from .table_facts import Provenance, Question, TableFacts

CITATION = (
    "Clausen, D. S., Teichman, S. and Willis, A. D. (2026). Estimating Ratios of Means of "
    "Multicategory Data Observed with Sample and Category Perturbations. Biometrika. "
    "doi:10.1093/biomet/asag009"
)


def finding(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Count the discoveries, and say which way they point."""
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
    return f"{sentence}." + " The fit did not converge." * (not about.converged)


def methods(table: pd.DataFrame, about: TableFacts) -> str:
    """Write the paragraph, from what was actually run."""
    made, cited = about.provenance, about.method.references
    bases = listing(list(dict.fromkeys(question.basis for question in about.questions)))
    estimator = "Firth-penalized" if made.penalized else "unpenalized"
    terms = listing(made.terms + ["each screened variable in turn"] * ("samples" in table))
    sentences = [
        f"Differential abundance was analysed with emu_stats {__version__}, using the model of "
        "Clausen, Teichman and Willis (2026), which allows for unknown sample and taxon effects.",
        *_data(made, len(about.names)),
        f"The log of each taxon's {about.method.quantity} was modelled as a function of "
        f"{terms}{f', by {estimator} estimation' * (not about.method.typical)}.",
        f"Fold changes are {bases}.",
        "The fit did not converge." * (not about.converged),
        _hypothesis(about),
        f"The levels were {about.facts.get('Levels')}." * ("Levels" in about.facts),
        about.method.account,
        _errors(about),
        _correction(table, about),
        f"Reference{'s' * bool(cited)}: {'. '.join([CITATION, *cited])}.",
    ]
    return text.one_line(" ".join(filter(None, sentences)))


def _data(made: Provenance, taxa: int) -> list[str]:
    lost = [f"{count_of(len(labels), noun)} ({why})" for noun, why, labels in made.dropped]
    kept = f"{count_of(made.samples, 'sample')} and {count_of(taxa, 'taxon')}"
    return [
        f"The counts were summed to the rank of {made.rank}." * bool(made.rank),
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
        subject = words.subject.replace("Any effect", "any effect", 1)
        return f"{subject}, jointly on {question.df} degrees of freedom"
    if words.difference is None:
        return f"the contrast {words.subject}"
    return words.subject.replace("Change for each", "the change for each", 1)


def _against(question: Question) -> str:
    if not any(question.value):
        return ""
    return f", with a fold change of {listing([text.fold(v) for v in question.value])} as the null"


def _errors(about: TableFacts) -> str:
    made, method, sentences = about.provenance, about.method, []
    if method.alpha is not None and any(question.df == 1 for question in about.questions):
        kind = "robust (sandwich)" if made.robust else "model-based (Poisson)"
        source = (
            "found by inverting the test" if method.inverted else f"from {kind} standard errors"
        )
        sentences.append(f"Intervals are {method.interval}s, {source}.")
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
