"""A paragraph for a paper's methods section, from what was actually run."""

import pandas as pd

from ...exceptions import count_of
from ...inference.methods.corrections import correction_name
from ...inference.methods.records import DetectionLimits, Permutations, Thinning
from ...inference.methods.running import is_extrapolated
from ...inference.questions.hypothesis_words import listing
from ...version import __version__
from . import reference, text
from .paragraphs import USUAL_FDR
from .table_facts import Question, TableFacts

# Before the references.
MOST_WORDS = 200
CITATION = (
    "Clausen, D. S., Teichman, S. and Willis, A. D. (2026). Estimating Ratios of Means of "
    "Multicategory Data Observed with Sample and Category Perturbations. Biometrika. "
    "doi:10.1093/biomet/asag009"
)
_PAPER = "Clausen, Teichman and Willis (2026)"
_OURS = "emu_stats' own, and is not part of the published method"
# Each further work, by the words that cite it.
_WORKS = {
    "Anderson, 2001": "Anderson, M. J. (2001). Austral Ecology 26, 32-46",
    "White, 1985": "MacKinnon, J. G. and White, H. (1985). Journal of Econometrics 29, 305-325",
    "Tipton, 2018": "Pustejovsky, J. E. and Tipton, E. (2018). Journal of Business and Economic "
    "Statistics 36, 672-683",
    "Satterthwaite, 1946": "Satterthwaite, F. E. (1946). Biometrics Bulletin 2, 110-114",
    "Smyth, 2004": "Smyth, G. K. (2004). Statistical Applications in Genetics and Molecular "
    "Biology 3, Article 3",
    "Tusher et al., 2001": "Tusher, V. G., Tibshirani, R. and Chu, G. (2001). PNAS 98, 5116-5121",
}


class _Spare(str):
    """A sentence that the summary or the manual has too. The last ones give way to the limit."""


class _LastResort(_Spare):
    """One that gives way only after all the others."""


def methods(table: pd.DataFrame, about: TableFacts) -> str:
    """Write the paragraph, with the test first."""
    table = about.counted(table)
    sentences = [
        *_test(about),
        *_data(about),
        *_model(about),
        *_permutations(table, about),
        *_errors(about),
        *_correction(table, about),
    ]
    spare = [each for each in sentences if isinstance(each, _Spare)]
    spare.sort(key=lambda each: not isinstance(each, _LastResort))
    while spare and len(" ".join(sentences).split()) > MOST_WORDS:
        sentences.remove(spare.pop())
    body = " ".join(sentences)
    cited = [CITATION, *(work for words, work in _WORKS.items() if words in body)]
    heading = "References" if len(cited) > 1 else "Reference"
    return text.one_line(f"{body} {heading}: {'. '.join(cited)}.")


def _test(about: TableFacts) -> list[str]:
    """Name the test and whose it is. If the reference moved, say so in the same breath."""
    method, package = about.method, f"emu_stats {__version__}"
    if method.typical:
        lead = f"Taxa were compared by the {method.name} in {package}"
        how: list[str] = [
            "This permutation test is emu_stats' own.",
            _Spare(
                "It allows for unknown sample and taxon effects by comparing chances of "
                "detection at a series of rarefaction depths."
            ),
        ]
        if method.procedure.kind == "pooled shift":
            how.append(_Spare("Variances were moderated across taxa (Smyth, 2004)."))
    else:
        lead = f"Taxa were compared by {_test_of_means(about)}, in {package}"
        estimator = "Firth-penalized" if about.provenance.penalized else "unpenalized"
        how = [
            f"Fold changes in mean true abundance came from the {estimator} estimator of {_PAPER}, "
            "which allows for unknown sample and taxon effects."
        ]
        if method.procedure.kind == "permutation" or (
            method.procedure.kind == "score" and method.joint
        ):
            how.insert(0, f"This test is {_OURS}.")
    if not about.converged:
        how.append("The fit did not converge.")
    if not about.moved:
        return [f"{lead}.", *how]
    first, *others = about.moved
    moved = [f"{lead}, against a reference that itself moved: {reference.movement(first, about)}."]
    moved += map(_LastResort, reference.as_shares(first, about, USUAL_FDR))
    if others:
        moved.append(f"It moved in {count_of(len(others), 'more comparison')}.")
    return [*moved, reference.which_is_absolute(first), *how]


def _test_of_means(about: TableFacts) -> str:
    method = about.method
    if method.procedure.kind == "permutation":
        return "a permutation test of a score statistic"
    if method.procedure.kind == "score" and method.joint:
        return (
            "a joint form of the robust score test, whose covariance is never "
            "below the model-based one"
        )
    if method.procedure.kind == "score":
        return f"the robust score test of {_PAPER}"
    if method.jackknifed and method.joint:
        return "a jackknife Wald test, referred to an F distribution (Pustejovsky and Tipton, 2018)"
    if method.jackknifed:
        return "a jackknife Wald test, referred to a t distribution"
    kind = "model-based" if method.cov_type == "naive" else "robust"
    return f"the {kind} Wald test, referred to a chi-squared distribution"


def _data(about: TableFacts) -> list[str]:
    made, sentences = about.provenance, []
    if made.ranks:
        sentences.append(f"The counts were summed by {listing(made.ranks)}.")
    if made.filters:
        filters = f"Filters that ignored the covariates excluded {listing(made.filters)}."
        sentences.append(_LastResort(filters))
    samples = count_of(made.samples, "sample")
    if made.fewest_samples not in (None, made.samples):
        samples = f"{made.fewest_samples:,} to {samples}, as each variable allowed,"
    kept = f"{samples} and {count_of(len(about.names), 'taxon')}"
    if made.dropped:
        sentences.append(f"Leaving out {listing(_losses(about))} gave {kept}.")
    else:
        sentences.append(f"The analysis used {kept}.")
    # A note without advice says what was done on request. The others are doubts.
    return sentences + [_Spare(k.finding) if k.advice else k.finding for k in made.data_notes]


def _losses(about: TableFacts) -> list[str]:
    """Count what was dropped, with the reasons if there are few."""
    found = []
    for noun in ("sample", "taxon"):
        sizes: dict[str, int] = {}
        for _, why, labels in (each for each in about.provenance.dropped if each[0] == noun):
            sizes[why] = sizes.get(why, 0) + len(labels)
        if len(sizes) > 2:
            found.append(count_of(sum(sizes.values()), noun))
        else:
            found += [f"{count_of(size, noun)} ({why})" for why, size in sizes.items()]
    return found


def _model(about: TableFacts) -> list[str]:
    terms = list(about.provenance.terms)
    if about.screened:
        terms.append("each screened variable in turn")
    model = f"Log abundance was modelled as a function of {listing(terms)}."
    sentences = [model if len(terms) > 1 else _Spare(model), _hypothesis(about)]
    if about.has_groups:
        sentences.append(_Spare(f"The samples were grouped by {about.group_sizes}."))
    bases = listing(list(dict.fromkeys(question.basis for question in about.questions)))
    changes = "The typical fold changes" if about.method.typical else "Fold changes"
    return [*sentences, f"{changes} are {bases}."]


def _hypothesis(about: TableFacts) -> str:
    first = about.questions[0]
    if len(about.questions) > 1 and about.by_term:
        return "Each term of the model was tested."
    if len(about.questions) > 1 and about.family:
        made = about.family[0].lower() + about.family[1:]
        made = made.replace(
            first.words.subject[0].lower() + first.words.subject[1:], first.words.phrase
        )
        return f"There were {len(about.questions):,} comparisons: {made}{about.shared_suffix}."
    if len(about.questions) > 1:
        return (
            f"All {len(about.questions)} pairs of levels of "
            f"{first.words.variable or 'one factor'} were compared{about.shared_suffix}."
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


def _permutations(table: pd.DataFrame, about: TableFacts) -> list[str]:
    method, found = about.method, about.procedure.found
    if not method.inverted:
        return []
    numpy = f"NumPy {about.procedure.numpy_version}"
    used = f"up to {method.most_permutations:,} random permutations (seed {method.seed}, {numpy})"
    if method.seed is None:
        used = f"all {method.most_permutations + 1:,} distinct permutations"
    sentences = [f"The test used {used}, with {method.schemes}."]
    if is_extrapolated(table).any():
        sentences.append("P-values beyond their reach were extrapolated.")
    if any(each.adjusted for each in found(Permutations)):
        sentences.append(_Spare("The tested variable was first adjusted for the other terms."))
    if thinned := found(Thinning):
        seed = f" (seed {thinned[0].seed}, {numpy})" if method.seed is None else ""
        sentences.append(f"Samples of greater effective depth were thinned at random{seed}.")
    if found(DetectionLimits):
        sentences.append("Thinned counts below a taxon's detection limit were set to 0.")
    return sentences


def _errors(about: TableFacts) -> list[str]:
    made, method, sentences = about.provenance, about.method, []
    if method.jackknifed:
        unit = "sample" if made.clusters is None else "cluster"
        sentences.append(
            f"Standard errors came from leaving out each {unit} in turn (HC3; MacKinnon and White, "
            "1985), with degrees of freedom for each taxon (Satterthwaite, 1946). This jackknife "
            f"is {_OURS}."
        )
    if method.alpha is not None and method.single:
        if method.inverted:
            source = "invert the test"
        elif method.jackknifed:
            source = "are t intervals"
        else:
            kind = "robust (sandwich)" if made.robust else "model-based (Poisson)"
            source = f"are Wald intervals, from {kind} standard errors"
        sentences.append(_LastResort(f"The {method.level} confidence intervals {source}."))
    if made.clusters is not None:
        name = f" ({made.cluster_name})" if made.cluster_name else ""
        ignored = "" if made.robust or method.inverted else ", which model-based errors ignore"
        units = f"The independent units were {made.clusters:,} clusters{name}{ignored}."
        # A scheme of permutations names its clusters.
        sentences.append(_Spare(units) if method.inverted else units)
    return sentences


def _correction(table: pd.DataFrame, about: TableFacts) -> list[str]:
    tested, chosen = int(table["pvalue"].notna().sum()), table.index.get_level_values(-1).nunique()
    sentences: list[str] = []
    if chosen < len(about.names):
        sentences.append(f"Only {chosen:,} of the taxa were tested.")
    if tested < len(table):
        sentences.append(_Spare(f"{count_of(len(table) - tested, 'test')} gave no p-value."))
    scope = "within each term" if about.by_term else f"over {count_of(tested, 'test')}"
    name = correction_name(about.correction)
    if about.correction is None:
        sentences.append("P-values were not adjusted for multiple testing.")
    elif "pooled_pvalue" in table:
        sentences.append(
            f"The {name} method was applied {scope} to pooled p-values (pooled_pvalue), from all "
            "taxa's permuted statistics (Tusher et al., 2001); no q-value is below its p-value."
        )
    else:
        sentences.append(f"P-values were adjusted {scope} by the {name} method.")
    if about.procedure.kind == "pooled shift":
        sentences.append(
            _Spare(
                "The whole community was tested on the same permutations, as in PERMANOVA "
                "(Anderson, 2001)."
            )
        )
    return sentences
