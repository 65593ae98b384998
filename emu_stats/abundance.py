"""One call from tables to discoveries, with the defaults that we recommend."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import patsy

from .analysis.comparisons import KINDS, Choices, first_term, likelier_baseline, questions_of
from .analysis.running import account_of, best_supported, fit_of, give_warnings, part_of
from .analysis.screening import run_screen, variables_of
from .arguments import (
    HypothesisLike,
    PathLike,
    PerSample,
    TableLike,
    TaxonomyLike,
    Terms,
    Values,
    explaining,
    shared,
)
from .errors import InputError, quietly, require_choice, warn
from .glm.fit import checked_cov_type
from .hypotheses.conditions import Conditions
from .hypotheses.constraints import ConstraintLike
from .hypotheses.contrasts import factor_named
from .io.studies import Modelled, model_inputs
from .model import EmuModel
from .report.account import Account, family_of
from .report.provenance import provenance_of
from .study.assembly import Options
from .study.new_samples import each_setting
from .taxon_tests import TaxonTests
from .tested import Settings

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@explaining
@shared
def differential_abundance(
    formula: str,
    data: TableLike | PathLike | None = None,
    *,
    counts: TableLike | PathLike | Sequence[PathLike],
    method: str = "shift",
    test: HypothesisLike | Sequence[HypothesisLike] | None = None,
    compare: str = "baseline",
    baseline: Values | None = None,
    screen: Sequence[str] | Values | TableLike | PathLike | None = None,
    taxonomy: TaxonomyLike | PathLike | None = None,
    rank: str | Sequence[str] | None = None,
    groups: PerSample | None = None,
    strata: PerSample | None = None,
    at: Values | None = None,
    average_over: Terms | None = None,
    min_fold_change: float | None = None,
    load: PerSample | None = None,
    depth: PerSample | None = None,
    subset: str | ArrayLike | None = None,
    min_prevalence: float | None = None,
    min_depth: float | None = None,
    exclude: Terms | None = None,
    accept: Terms | None = None,
    constraint: ConstraintLike = None,
    cov_type: str = "HC3",
    pool: bool = True,
    guard: bool = True,
    intervals: bool = True,
    alpha: float = 0.05,
    permutations: int | None = None,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    correction: str | None = "fdr_bh",
    value: ArrayLike = 0,
    missing: str = "drop",
    layer: str | None = None,
) -> TaxonTests:
    """Find the taxa that differ, by default with the shift test.

    This composes the readers, `EmuModel.from_formula` and a test of `EmuResults`. No filter is
    applied unless you ask for one. The q-values cover every comparison, variable and rank of the
    call together. If the tested variable interacts with a number whose 0 is outside the data, the
    comparison is made at that number's mean.

    Parameters
    ----------
    formula : str
        What to compare and what to adjust for, such as ``"~ status + age"``. It is Python code.
    data : DataFrame or path, optional
        The covariates. The default is those that came with the counts.
    counts : DataFrame, array, sparse matrix, AnnData, biom.Table or path
        Raw counts, with the taxa in rows or in columns. Or a folder or a list of reports, one
        for each sample.
    method : {"shift", "wald", "score", "permutation"}
        The shift test is of the typical sample. The others are of the mean, from the paper's fit.
    test : str, array_like or list of them, optional
        A term, a design column or a contrast, or several to test in turn. The default is the
        formula's first term.
    compare : {"baseline", "pairwise", "rest", "joint"}
        For a factor of several levels: each against the baseline, every pair, each against all
        the others as one group, or one test of any difference.
    {baseline}
    screen : list of str, DataFrame, dict or path, optional
        Columns of `data`, or a table of further variables. Each is added to the formula in turn,
        and tested on the samples that have it. The formula may then be ``"~ 1"``.
    taxonomy : DataFrame, Series, dict or path, optional
        The taxa's lineages, for `rank` and for short names. The default came with the counts.
    rank : str or list of str, optional
        Sum the taxa to this rank, to each of these, or to ``"all"``.
    {groups, strata, at, load, depth, subset, min_prevalence, min_depth, constraint}
    {average_over, min_fold_change, exclude, accept, cov_type, pool, guard}
    {intervals, alpha, permutations, rng, n_jobs, progress, correction, value, missing, layer}

    Returns
    -------
    TaxonTests
        Printing it shows the discoveries as fold changes. With several comparisons, its table is
        indexed by ``comparison`` and taxon. Several ranks add the column ``rank``, and a screen
        the column ``samples``. Its ``model`` leads on to the paper's fit.

    Examples
    --------
    >>> from emu_stats import differential_abundance, example_study
    >>> counts, samples, taxonomy = example_study()
    >>> tests = differential_abundance(
    ...     "~ status + age", samples, counts=counts, taxonomy=taxonomy, rank="genus"
    ... )
    >>> sorted(tests.table.query("qvalue <= 0.05").index)
    ['Fusobacterium', 'Roseburia']
    """
    require_choice("compare", compare, KINDS)
    if screen is not None and not (test is None and at is None and average_over is None):
        raise InputError(
            "screen= chooses what is tested, so leave out test=, at= and average_over=."
        )
    if method == "shift" and checked_cov_type(cov_type) != "HC3":
        raise InputError(
            "The shift test has its own intervals, and takes no cov_type=. Choose method='wald'."
        )
    options = Settings(
        method=method,
        alpha=alpha,
        intervals=intervals,
        permutations=permutations,
        strata=strata,
        rng=rng,
        load=load,
        pool=pool,
        guard=guard,
        correction=correction,
        n_jobs=n_jobs,
        progress=progress,
    )
    conditions = Conditions(
        value=value, at=at, average_over=average_over, min_fold_change=min_fold_change, centred=True
    )
    choices = Choices(
        compare,
        conditions,
        deepcopy(baseline or {}),
        constraint,
        method,
        checked_cov_type(cov_type),
    )
    filters = Options(
        subset=subset,
        groups=groups,
        depth=depth,
        missing=missing,
        layer=layer,
        taxonomy=taxonomy,
        min_prevalence=min_prevalence,
        min_depth=min_depth,
        exclude=exclude,
        accept=accept,
    )
    scope = patsy.EvalEnvironment.capture(0, reference=2)
    with quietly() as raised:
        modelled = model_inputs(
            formula,
            scope,
            data,
            counts,
            filters,
            baseline=baseline,
            rank=rank,
            adding=screen is not None,
        )
    for text in raised:
        warn(text)
    with quietly() as further:
        if screen is None:
            run = _comparisons(modelled, test, choices)
        else:
            run = _screen(modelled, screen, choices)
        about = best_supported(run, options.by_label(modelled.study))
    give_warnings(about, further, said={*raised, *(note.text for note in modelled.study.notes)})
    return TaxonTests(about, run, EmuModel._of(modelled.lowest))


def _comparisons(modelled: Modelled, test: Any, choices: Choices) -> Callable[[Settings], Account]:
    """Turn the argument ``test`` into questions, and return the means to answer them."""
    study, asked = modelled.study, [first_term(modelled) if test is None else test]
    if isinstance(test, list | tuple) and not test:
        raise InputError("The list of tests is empty. Name at least one.")
    if isinstance(test, list | tuple) and not all(isinstance(each, Real) for each in test):
        asked = list(test)
    names = [each if len(asked) > 1 and isinstance(each, str) else None for each in asked]
    questions = questions_of(modelled, list(zip(asked, names, strict=True)), choices)
    if len({each.hypothesis.label for each in questions}) < len(questions):
        raise InputError("The list of tests has the same comparison twice. Give each once.")
    family = family_of(study, asked, choices.compare)
    factors = [factor for each in asked if (factor := factor_named(study.design, each))]
    doubts = [note for factor in factors if (note := likelier_baseline(study, factor, choices))]
    several = len(questions) > 1 or each_setting(choices.conditions.at)

    def run(options: Settings) -> Account:
        parts = [
            part_of(question, None, replace(options, comparisons=len(questions)))
            for question in questions
        ]
        fit = fit_of(questions[0], options)
        studies = [study] if choices.compare == "rest" else [each.study for each in questions]
        own = min(studies, key=lambda each: each.units)
        provenance = provenance_of(own, fit)
        about = account_of(parts, options, family if several else None, provenance, doubts)
        return replace(about, family=family)

    return run


def _screen(modelled: Modelled, screen: Any, choices: Choices) -> Callable[[Settings], Account]:
    """Read the argument ``screen``, and return the means to test its variables."""
    variables = variables_of(screen, modelled.study)
    for name in choices.baseline.keys() - variables.keys():
        if not modelled.study.design.factors_of(name):
            raise InputError(f"baseline= names {name!r}, which is not in the formula.")
    return partial(run_screen, modelled, variables, choices)
