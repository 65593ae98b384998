"""One call from tables to discoveries, with the defaults that we recommend."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy

from ..arguments import (
    HypothesisLike,
    PathLike,
    PerSample,
    TableLike,
    TaxonomyLike,
    Values,
    explaining,
    shared,
)
from ..exceptions import InputError, Note, count_of, option, quietly, require_choice, warn
from ..inference.methods.corrections import check_correction
from ..inference.methods.records import Procedure
from ..inference.methods.shift import PooledShiftTest
from ..inference.questions.centred_fit import CentredFit
from ..inference.questions.constraints import ConstraintLike, assign_constraints
from ..inputs.assembly import Options
from ..inputs.loads import EQUAL
from ..inputs.new_samples import each_setting
from ..inputs.study import Study
from ..model import model_of
from ..output.wording.table_facts import TableFacts, appended_last, describe_fit
from ..readers.studies import Modelled, studies_of
from ..taxon_tests import TaxonTests, found_doubts
from . import comparisons, family
from .comparisons import Choices
from .family import Part
from .screening import VariableScreen, variables_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_FAMILIES = {
    "baseline": "Each level of {} against the baseline",
    "pairwise": "Pairwise comparisons of {}",
    "rest": "Each level of {} against the rest",
}
# Of a family's doubts, so many are raised as warnings. Its summary has them all.
_MOST_WARNINGS = 20


@explaining
@shared
def differential_abundance(
    formula: str,
    data: TableLike | PathLike | None = None,
    *,
    counts: TableLike | PathLike | Sequence[PathLike],
    test: HypothesisLike | Sequence[HypothesisLike] | None = None,
    compare: str = "baseline",
    baseline: Values | None = None,
    screen: Sequence[str] | Values | TableLike | PathLike | None = None,
    taxonomy: TaxonomyLike | PathLike | None = None,
    rank: str | Sequence[str] | None = None,
    groups: PerSample | None = None,
    strata: PerSample | None = None,
    at: Values | None = None,
    load: PerSample | None = None,
    depth: PerSample | None = None,
    subset: str | ArrayLike | None = None,
    min_prevalence: float | None = None,
    min_depth: float | None = None,
    constraint: ConstraintLike = "smoothed_median",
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
    """Find the taxa that differ, by the pooled shift test.

    This composes the readers, `EmuModel.from_formula` and `EmuResults.shift_test` with
    ``pool=True``. No filter is applied unless you ask for one. The q-values cover every
    comparison, variable and rank of the call together.

    Parameters
    ----------
    formula : str
        What to compare and what to adjust for, such as ``"~ status + age"``. It is Python code.
    data : DataFrame or path, optional
        The covariates. The default is those that came with the counts.
    counts : DataFrame, array, sparse matrix, AnnData, biom.Table or path
        Raw counts, with the taxa in rows or in columns. Or a folder or a list of reports, one
        for each sample.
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
    require_choice("compare", compare, comparisons.KINDS)
    if screen is not None and not (test is None and at is None):
        raise InputError(option("screen") + " chooses what is tested, so leave out test and at.")
    check_correction(correction)
    options = Options(
        subset=subset,
        groups=groups,
        depth=depth,
        missing=missing,
        layer=layer,
        taxonomy=taxonomy,
        min_prevalence=min_prevalence,
        min_depth=min_depth,
    )
    shift = PooledShiftTest(
        n_jobs=n_jobs,
        progress=progress,
        permutations=permutations,
        strata=strata,
        rng=rng,
        alpha=alpha,
        intervals=intervals,
        load=load,
    )
    scope = patsy.EvalEnvironment.capture(0, reference=2)
    with quietly() as raised:
        models, notes = studies_of(
            formula,
            scope,
            data,
            counts,
            options,
            baseline=baseline,
            rank=rank,
            adding=screen is not None,
        )
    for text in raised:
        warn(text)
    request = _Request(
        test=test,
        screen=screen,
        choices=Choices(compare, value, at, baseline or {}, constraint),
        correction=correction,
    )
    tests, doubts = _tested(models, notes, request, shift)
    said = {*raised, *(note.text for each in models.values() for note in each.study.notes)}
    doubts = [text for text in dict.fromkeys(doubts) if text not in said]
    for text in doubts[:_MOST_WARNINGS]:
        warn(text)
    if (more := len(doubts) - _MOST_WARNINGS) > 0:
        warn(f"There are {count_of(more, 'further warning')}. The full summary has them all.")
    return tests


def _tested(
    models: Mapping[Any, Modelled], notes: list[Note], request: _Request, shift: PooledShiftTest
) -> tuple[TaxonTests, list[str]]:
    """Answer the request at each rank, as one table. Return it with the warnings to give."""
    lowest = list(models.values())[-1]
    if len(models) == 1:
        (table, about), warnings = request.answer(lowest, shift, None)
    else:
        _check_reference_at_each_rank(models, request.choices)
        taxa, twins = family.distinct_taxa({k: each.study for k, each in models.items()})
        answers = {k: request.answer(models[k], shift, own) for k, own in taxa.items() if own}
        table, about = family.across_ranks({k: part for k, (part, _) in answers.items()}, twins)
        warnings = list(answers.values())[-1][1]
    about = replace(about, notes=notes + about.notes, brief=True)
    if len(about.questions) == 1 and not about.screened and not each_setting(request.choices.at):
        table = table.droplevel(0)

    def shares() -> TaxonTests:
        return _tested(models, notes, request, shift.as_shares())[0]

    model = model_of(lowest.study, lowest.coder)
    tests = TaxonTests(appended_last(table), about, shares=shares, model=model)
    # A screened variable's study has raised its own doubts, and its other notes are no warnings.
    doubts = [
        *found_doubts(tests),
        *(k for k in about.notes if k not in about.provenance.data_notes),
    ]
    return tests, [note.text for note in doubts] + warnings


def _check_reference_at_each_rank(models: Mapping[Any, Modelled], choices: Choices) -> None:
    """Refuse a reference that names taxa of one rank only."""
    errors = {}
    for rank, modelled in models.items():
        try:
            assign_constraints(choices.constraint, modelled.study)
        except InputError as error:
            errors[rank] = error
    if errors and (own := [rank for rank in models if rank not in errors]):
        raise InputError(
            f"The reference is made of taxa at the rank {own[-1]!r}, and cannot serve at the rank "
            f"{next(iter(errors))!r}. Pass " + option("rank", own[-1]) + ", or leave it out."
        )


@dataclass(frozen=True, kw_only=True)
class _Request:
    """What is asked of each rank's study."""

    test: Any
    screen: Any
    choices: Choices
    correction: str | None

    def answer(
        self, modelled: Modelled, shift: PooledShiftTest, taxa: Any
    ) -> tuple[Part, list[str]]:
        """Run the comparisons or the screen. Return the table, and any further warnings."""
        centred, shift = self.choices.centred(modelled), _by_label(shift, modelled.study)
        base = describe_fit(centred.fit, [], Procedure(shift.kind), [], None)
        if self.screen is None:
            return self._compared(modelled, centred, base, shift, taxa), []
        variables = variables_of(self.screen, modelled.study)
        for name in self.choices.baseline.keys() - variables.keys():
            if not modelled.study.design.factors_of(name):
                raise InputError(
                    option("baseline") + f" names {name!r}, which is not in the formula."
                )
        screen = VariableScreen(modelled, self.choices, shift, taxa, self.correction)
        parts, notes, warnings = screen.run(variables)
        subject = f"Each of {len(variables):,} variables, added to the formula in turn"
        base = replace(base, notes=base.notes + notes, family=subject, screened=True)
        return family.joined(parts, family.with_screened_data(base, parts)), warnings

    def _compared(
        self,
        modelled: Modelled,
        centred: CentredFit,
        base: TableFacts,
        shift: PooledShiftTest,
        taxa: Any,
    ) -> Part:
        asked, found = self._asked(modelled), []
        for each in asked:
            own = comparisons.comparisons_of(modelled, centred, each, self.choices)
            named = len(asked) > 1 and isinstance(each, str)
            found += comparisons.labelled(own, each) if named else own
        if len({each.hypothesis.label for each in found}) < len(found):
            raise InputError("The list of tests has the same comparison twice. Give each once.")
        with quietly():
            parts = family.run_comparisons(found, shift, taxa, self.correction)
        table, about = family.joined(parts, self._with_levels(base, modelled.study, asked))
        if each_setting(at := self.choices.at):
            subjects = {question.words.subject for question in about.questions}
            subject = subjects.pop() if len(subjects) == 1 else about.family
            about = replace(about, family=f"{subject}, at each value of {' and '.join(at)}")
        return Part(table, about)

    def _asked(self, modelled: Modelled) -> list[Any]:
        if self.test is None:
            return [comparisons.first_term(modelled)]
        several = isinstance(self.test, list | tuple) and not all(
            isinstance(each, Real) for each in self.test
        )
        if isinstance(self.test, list | tuple) and not self.test:
            raise InputError("The list of tests is empty. Name at least one.")
        return list(self.test) if several else [self.test]

    def _with_levels(self, base: TableFacts, study: Study, asked: list[Any]) -> TableFacts:
        """State the levels that were found, and name the family of comparisons."""
        compare = self.choices.compare
        factors = [f for each in asked if (f := comparisons.factor_named(study.design, each))]
        doubts = [comparisons.likelier_baseline(study, f, self.choices) for f in factors]
        base = replace(
            base, notes=[*base.notes, *filter(None, doubts)], family="Several comparisons"
        )
        if len(factors) == len(asked):
            levels = ". ".join(comparisons.levels_found(study, f, compare) for f in factors)
            base = replace(base, group_sizes=levels, has_groups=True)
        if len(asked) == len(factors) == 1 and compare in _FAMILIES:
            subject = _FAMILIES[compare].format(factors[0].short_name)
            whole = comparisons.all_levels(study, factors[0]) if compare == "rest" else None
            base = replace(base, family=subject, all_levels=whole)
        return base


def _by_label(shift: PooledShiftTest, study: Study) -> PooledShiftTest:
    """Fix the values of the strata and the loads, so that they serve any part of the samples."""
    given = {"strata": shift.strata, "load": shift.load}
    for what, values in given.items():
        is_column = isinstance(values, str) and study.knows(values) and values != EQUAL
        if is_column or pd.api.types.is_list_like(values):
            given[what] = study.per_sample(values, what)
    return replace(shift, **given)
