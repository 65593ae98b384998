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
from ..exceptions import InputError, Note, examples, option, quietly, require_choice, warn
from ..inference.methods.records import Procedure
from ..inference.methods.shift import PooledShiftTest
from ..inference.questions.centred_fit import CentredFit
from ..inference.questions.constraints import COMMON_PREVALENCE, ConstraintLike
from ..inputs.assembly import Options, TooFewTaxaError
from ..inputs.entry import study_from_formula
from ..inputs.study import Study
from ..output.wording.table_facts import TableFacts, appended_last, describe_fit
from ..taxon_tests import TaxonTests, found_doubts
from . import comparisons, family, sources
from .comparisons import Modeller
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
_MOST_WARNINGS = 10


@explaining
@shared
def differential_abundance(
    formula: str,
    data: TableLike | PathLike | None = None,
    *,
    counts: TableLike | PathLike,
    test: HypothesisLike | Sequence[HypothesisLike] | None = None,
    compare: str = "baseline",
    baseline: Values | None = None,
    screen: Sequence[str] | TableLike | PathLike | None = None,
    taxonomy: TaxonomyLike | PathLike | None = None,
    rank: str | Sequence[str] | None = None,
    groups: PerSample | None = None,
    strata: PerSample | None = None,
    at: Values | None = None,
    load: PerSample | None = None,
    depth: PerSample | None = None,
    subset: ArrayLike | None = None,
    min_prevalence: float | None = None,
    min_depth: float | None = None,
    constraint: ConstraintLike = "smoothed_median",
    intervals: bool = True,
    alpha: float = 0.05,
    permutations: int | None = None,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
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
        Raw counts, with the taxa in rows or in columns.
    test : str, array_like or list of them, optional
        A term, a design column or a contrast, or several to test in turn. The default is the
        formula's first term.
    compare : {"baseline", "pairwise", "rest", "joint"}
        For a factor of several levels: each against the baseline, every pair, each against all
        the others as one group, or one test of any difference.
    baseline : dict, optional
        The level of each variable that the others are compared with, as ``{"diet": "chow"}``.
    screen : list of str, DataFrame or path, optional
        Columns of `data`, or a table of further variables. Each is added to the formula in turn,
        and tested on the samples that have it. The formula may then be ``"~ 1"``.
    taxonomy : DataFrame, Series, dict or path, optional
        The taxa's lineages, for `rank` and for short names. The default came with the counts.
    rank : str or list of str, optional
        Sum the taxa to this rank, to each of these, or to ``"all"``.
    {groups, strata, at, load, depth, subset, min_prevalence, min_depth, constraint}
    {intervals, alpha, permutations, rng, n_jobs, progress}

    Returns
    -------
    TaxonTests
        Printing it shows the discoveries as fold changes. With several comparisons, its table is
        indexed by ``comparison`` and taxon. Several ranks add the column ``rank``, and a screen
        the column ``samples``.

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
    modeller = Modeller(patsy.EvalEnvironment.capture(0, reference=2), constraint)
    tables, naming = sources.by_rank(counts, taxonomy, rank)
    data = comparisons.with_baselines(sources.covariates(data, counts), baseline, formula)
    options = Options(
        subset=subset,
        groups=groups,
        depth=depth,
        taxonomy=naming,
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
    models, notes = _models(formula, data, tables, options, modeller)
    request = _Request(
        test=test, compare=compare, baseline=baseline, screen=screen, at=at, modeller=modeller
    )
    tests, about = _tested(models, notes, request, shift)
    said = {note for each in models.values() for note in each.study.notes}
    doubts = [*found_doubts(tests), *(note for note in about.notes if note not in said)]
    for note in doubts[:_MOST_WARNINGS]:
        warn(note.text)
    return tests


def _tested(
    models: dict[Any, CentredFit], notes: list[Note], request: _Request, shift: PooledShiftTest
) -> tuple[TaxonTests, TableFacts]:
    """Answer the request at each rank, as one table."""
    if len(models) == 1:
        table, about = request.answer(next(iter(models.values())), shift, None)
    else:
        taxa = family.distinct_taxa({str(name): each.study for name, each in models.items()})
        answers = {k: request.answer(models[k], shift, own) for k, own in taxa.items() if own}
        table, about = family.across_ranks(answers)
    about = replace(about, notes=notes + about.notes, brief=True)
    if len(about.questions) == 1 and not about.screened:
        table = table.droplevel(0)

    def shares() -> TaxonTests:
        return _tested(models, notes, request, shift.as_shares())[0]

    return TaxonTests(appended_last(table), about, shares=shares), about


def _models(
    formula: str, data: Any, tables: Mapping[Any, Any], options: Options, modeller: Modeller
) -> tuple[dict[Any, CentredFit], list[Note]]:
    """Model each rank's table, from the top, and name the higher ranks with too few taxa."""
    models, thin = dict[Any, CentredFit](), []
    for rank, table in reversed([*tables.items()]):
        try:
            # What is dropped or doubtful is much the same at every rank.
            with quietly(bool(models)):
                found = study_from_formula(formula, modeller.scope, data, table, options)
        except TooFewTaxaError:
            if not models:
                raise
            found = None
        # Against rare taxa alone, Bacteria would seem to rise wherever Archaea were missed.
        if found is None or (models and (found[0].prevalence >= COMMON_PREVALENCE).sum() < 2):
            thin.append(rank)
        else:
            models[rank] = modeller.centred(*found)
    note = Note(f"Not tested, for having at most one common taxon: {examples(thin[::-1])}.")
    return dict(reversed(models.items())), [note] * bool(thin)


@dataclass(frozen=True, kw_only=True)
class _Request:
    """What is asked of each rank's model."""

    test: Any
    compare: str
    baseline: Any
    screen: Any
    at: Any
    modeller: Modeller

    def answer(self, centred: CentredFit, shift: PooledShiftTest, taxa: Any) -> Part:
        """Run the comparisons or the screen, and state the levels that were found."""
        study = centred.study
        variables = {} if self.screen is None else variables_of(self.screen, study)
        comparisons.check_baselines(study, self.baseline, list(variables))
        shift = _by_label(shift, study)
        base = describe_fit(centred.fit, [], Procedure(shift.kind), [], None)
        if variables:
            parts, notes = VariableScreen(study, self.modeller, shift, self.compare, taxa).run(
                variables
            )
            subject = f"Each of {len(variables):,} variables, added to the formula in turn"
            base = replace(base, notes=base.notes + notes, family=subject, screened=True)
            return family.joined(parts, base)
        asked = self._asked(study)
        found = []
        for each in asked:
            own = comparisons.comparisons_of(centred, each, self.compare, self.at, self.modeller)
            named = len(asked) > 1 and isinstance(each, str)
            found += comparisons.labelled(own, each) if named else own
        if len({each.hypothesis.label for each in found}) < len(found):
            raise InputError("The list of tests has the same comparison twice. Give each once.")
        with quietly():
            parts = family.tested(found, shift, taxa, detached=False)
        return family.joined(parts, self._with_levels(base, study, asked))

    def _asked(self, study: Study) -> list[Any]:
        if self.test is None:
            return [comparisons.first_term(str(study.formula), study.design)]
        several = isinstance(self.test, list | tuple) and not all(
            isinstance(each, Real) for each in self.test
        )
        if isinstance(self.test, list | tuple) and not self.test:
            raise InputError("The list of tests is empty. Name at least one.")
        return list(self.test) if several else [self.test]

    def _with_levels(self, base: TableFacts, study: Study, asked: list[Any]) -> TableFacts:
        factors = [f for each in asked if (f := comparisons.factor_named(study.design, each))]
        found = [comparisons.levels_found(study, f, self.compare) for f in factors]
        levels = ". ".join(found) if len(factors) == len(asked) else ""
        unchosen = [f for f in factors if f.short_name not in (self.baseline or ())]
        directed = [f for f in unchosen if self.compare == "baseline" or len(f.levels or ()) == 2]
        doubts = filter(None, (comparisons.likelier_baseline(study, f) for f in directed))
        subject = "Several comparisons"
        if len(asked) == len(factors) == 1:
            subject = _FAMILIES.get(self.compare, subject).format(factors[0].short_name)
        notes = [*base.notes, *doubts]
        return replace(
            base, group_sizes=levels, has_groups=bool(levels), notes=notes, family=subject
        )


def _by_label(shift: PooledShiftTest, study: Study) -> PooledShiftTest:
    """Label strata and loads that came as values, so that they serve any part of the samples."""
    given = {"strata": shift.strata, "load": shift.load}
    listed = {k: v for k, v in given.items() if pd.api.types.is_list_like(v)}
    return replace(shift, **{k: study.per_sample(v, k) for k, v in listed.items()})
