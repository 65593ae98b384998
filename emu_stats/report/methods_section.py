"""A paragraph for a paper's methods section, from what was actually run."""

import math

import pandas as pd

from ..errors import count_of, one_line
from ..tested import is_extrapolated
from ..version import __version__
from . import reference, text
from .account import Account
from .answers import Answer
from .method import correction_name
from .sentences import USUAL_FDR
from .words import listing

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


def methods(about: Account) -> str:
    """Write the paragraph, with the test first."""
    table = about.whole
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
    return one_line(f"{body} {heading}: {'. '.join(cited)}.")


def _test(about: Account) -> list[str]:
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
        how.append(_Spare("Variances were moderated across taxa (Smyth, 2004)."))
    else:
        lead = f"Taxa were compared by {_test_of_means(about)}, in {package}"
        estimator = "Firth-penalized" if about.provenance.penalized else "unpenalized"
        how = [
            f"Fold changes in mean true abundance came from the {estimator} estimator of {_PAPER}, "
            "which allows for unknown sample and taxon effects."
        ]
        if method.kind == "permutation" or (method.kind == "score" and method.joint):
            how.insert(0, f"This test is {_OURS}.")
        guards = {answer.guard for answer in about.answers} - {None}
        if guards:
            how.insert(0, _guard(guards, method.kind))
    if not about.provenance.converged:
        how.append("The fit did not converge.")
    if about.switched:
        first, *others = about.switched
        more = [f"So it was in {count_of(len(others), 'more comparison')}."] if others else []
        return [f"{lead}.", reference.moved_sentence(first), *more, *how]
    if not about.moved:
        return [f"{lead}.", *how]
    first, *others = about.moved
    moved = [f"{lead}, against a reference that itself moved: {reference.movement(first)}."]
    moved += map(_LastResort, reference.other_findings(first, about, USUAL_FDR))
    if others:
        moved.append(f"It moved in {count_of(len(others), 'more comparison')}.")
    return [*moved, reference.which_is_absolute(first), *how]


def _test_of_means(about: Account) -> str:
    method = about.method
    if method.kind == "permutation":
        return "a permutation test of a score statistic"
    if method.kind == "score" and method.joint:
        return (
            "a joint form of the robust score test, whose covariance is never "
            "below the model-based one"
        )
    if method.kind == "score":
        return f"the robust score test of {_PAPER}"
    if method.jackknifed and method.joint:
        return (
            "a jackknife Wald test, referred to an F distribution (adapted from Pustejovsky and "
            "Tipton, 2018)"
        )
    if method.jackknifed:
        return "a jackknife Wald test, referred to a t distribution"
    kind = "model-based" if method.cov_type == "naive" else "robust"
    return f"the {kind} Wald test, referred to a chi-squared distribution"


def _data(about: Account) -> list[str]:
    made, sentences = about.provenance, []
    if made.ranks:
        sentences.append(f"The counts were summed by {listing(list(made.ranks))}.")
    if made.filters:
        filters = f"Filters that ignored the covariates excluded {listing(made.filters)}."
        sentences.append(_LastResort(filters))
    samples = count_of(made.samples, "sample")
    if made.fewest_samples < made.samples:
        samples = f"{made.fewest_samples:,} to {samples}, as each variable allowed,"
    kept = f"{samples} and {count_of(len(about.names), 'taxon')}"
    if made.dropped:
        sentences.append(f"Leaving out {listing(_losses(about))} gave {kept}.")
    else:
        sentences.append(f"The analysis used {kept}.")
    # A note without advice says what was done on request. The others are doubts.
    return sentences + [_Spare(k.finding) if k.advice else k.finding for k in made.notes]


def _losses(about: Account) -> list[str]:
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


def _model(about: Account) -> list[str]:
    terms = list(about.provenance.terms)
    if about.family.screened:
        terms.append("each screened variable in turn")
    model = f"Log abundance was modelled as a function of {listing(terms)}."
    sentences = [model if len(terms) > 1 else _Spare(model), _hypothesis(about)]
    if about.group_sizes and any(
        answer.layout and answer.layout.groups for answer in about.answers
    ):
        sentences.append(_Spare(f"The samples were grouped by {about.group_sizes}."))
    bases = listing(list(dict.fromkeys(answer.basis for answer in about.answers)))
    changes = "The typical fold changes" if about.method.typical else "Fold changes"
    return [*sentences, f"{changes} are {bases}."]


def _hypothesis(about: Account) -> str:
    first = about.answers[0]
    if len(about.answers) == 1:
        return f"The test was of {_subject(first)}{first.words.suffix}{_against(first)}."
    if about.family.by_term:
        return "Each term of the model was tested."
    made = about.subject[0].lower() + about.subject[1:]
    if about.subject.startswith(first.words.subject):
        made = first.words.phrase + about.subject.removeprefix(first.words.subject)
    return f"There were {len(about.answers):,} comparisons: {made}{_against(first)}."


def _subject(answer: Answer) -> str:
    words = answer.words
    if answer.df > 1:
        return f"{words.phrase}, jointly on {answer.df} degrees of freedom"
    return f"the contrast {words.phrase}" if words.difference is None else words.phrase


def _against(answer: Answer) -> str:
    if answer.margin:
        return f", with any change of up to {math.exp(answer.margin):.3g}-fold as the null"
    if not answer.value:
        return ", with a null value for each taxon"
    if answer.is_of_no_change:
        return ""
    return f", with a fold change of {listing([text.fold(v) for v in answer.value])} as the null"


def _permutations(table: pd.DataFrame, about: Account) -> list[str]:
    method = about.method
    if not method.inverted:
        return []
    numpy = f"NumPy {about.options.numpy_version}"
    used = f"up to {method.most_permutations:,} random permutations (seed {method.seed}, {numpy})"
    if method.seed is None:
        used = f"all {method.most_permutations + 1:,} distinct permutations"
    sentences = [f"The test used {used}, with {method.schemes}."]
    if is_extrapolated(table).any():
        sentences.append("P-values beyond their reach were extrapolated.")
    if any(each.adjusted for each in method.permutations):
        sentences.append(_Spare("The tested variable was first adjusted for the other terms."))
    if method.thinned:
        seed = f" (seed {about.options.rng}, {numpy})" if method.seed is None else ""
        sentences.append(f"Samples of greater effective depth were thinned at random{seed}.")
    if any(thinning.limited for _, thinning in method.thinned):
        sentences.append("Thinned counts below a taxon's detection limit were set to 0.")
    return sentences


def _errors(about: Account) -> list[str]:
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
            kind = "robust (sandwich)" if made.cov_type != "naive" else "model-based (Poisson)"
            source = f"are Wald intervals, from {kind} standard errors"
        sentences.append(_LastResort(f"The {method.level} confidence intervals {source}."))
    if made.clusters is not None:
        name = f" ({made.cluster_name})" if made.cluster_name else ""
        is_naive = made.cov_type == "naive" and not method.inverted
        ignored = ", which model-based errors ignore" if is_naive else ""
        units = f"The independent units were {made.clusters:,} clusters{name}{ignored}."
        # A scheme of permutations names its clusters.
        sentences.append(_Spare(units) if method.inverted else units)
    return sentences


def _correction(table: pd.DataFrame, about: Account) -> list[str]:
    tested, chosen = int(table["pvalue"].notna().sum()), table.index.get_level_values(-1).nunique()
    sentences: list[str] = []
    if chosen < len(about.names):
        sentences.append(f"Only {chosen:,} of the taxa were tested.")
    if tested < len(table):
        sentences.append(_Spare(f"{count_of(len(table) - tested, 'test')} gave no p-value."))
    scope = "within each term" if about.family.by_term else f"over {count_of(tested, 'test')}"
    name = correction_name(about.options.correction)
    if about.options.correction is None:
        sentences.append("P-values were not adjusted for multiple testing.")
    elif "pooled_pvalue" in table:
        sentences.append(
            f"The {name} method was applied {scope} to pooled p-values (pooled_pvalue), from all "
            "taxa's permuted statistics (Tusher et al., 2001); no q-value is below its p-value."
        )
    else:
        sentences.append(f"P-values were adjusted {scope} by the {name} method.")
    if about.method.typical:
        sentences.append(
            _Spare(
                "The whole community was tested on the same permutations, as in PERMANOVA "
                "(Anderson, 2001)."
            )
        )
    return sentences


def _guard(guards: set[str | None], kind: str) -> str:
    if kind == "permutation":
        return "Since depths differed, no p-value was allowed below the jackknife's."
    tests = " or ".join(
        sorted({"jackknife" if k == "jackknife" else "permutation" for k in guards})
    )
    whole = ", or below the jackknife's" if "both" in guards else ""
    return (
        f"As a guard, which is our own, no p-value was allowed below a third of that of a {tests} "
        f"test{whole}."
    )
