"""Many variables, each added to the formula in turn, as a direct call would test it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from joblib import parallel_config

from ..errors import InputError, Note, count_of, examples, quietly, unknown_name, warn
from ..hypotheses.contrasts import factor_named
from ..io.studies import Modelled, covariates
from ..parallel import Work
from ..report.account import Account, Family
from ..report.provenance import Provenance, provenance_of
from ..study.align import in_rows_of
from ..study.expressions import quoted
from ..study.frames import as_pandas, indexed_by_text
from ..study.study import Study
from ..tested import Settings
from .comparisons import Choices, likelier_baseline, questions_of
from .running import Part, account_of, fit_of, part_of

# The copies of the counts that one variable's test holds at once.
_COPIES = 20
# A note gives the reasons for this many variables.
_MOST_REASONS = 5


def variables_of(screen: Any, study: Study) -> dict[str, pd.Series | None]:
    """Return each screened variable's values in the rows of the study, or None for a column."""
    if isinstance(screen, str) and study.knows(screen):
        screen = [screen]
    if isinstance(screen, str) and not os.path.exists(os.path.expanduser(screen)):
        raise unknown_name("column or file to screen:", screen, study.covariates.columns)
    table = as_pandas(covariates(screen))
    table = table.to_frame() if isinstance(table, pd.Series) and table.name else table
    found: dict[str, pd.Series | None]
    if isinstance(table, pd.DataFrame):
        table = indexed_by_text(table).rename(columns=str)
        _refuse_repeats(list(table), study)
        found = dict(in_rows_of(study.samples, table, "the screened table").copy().items())
    elif isinstance(table, Mapping):
        _refuse_repeats(list(map(str, table)), study)
        found = {str(name): study.per_sample(values, str(name)) for name, values in table.items()}
    elif pd.api.types.is_list_like(table):
        found = dict.fromkeys(map(str, table))
        for name in (name for name in found if not study.knows(name)):
            raise unknown_name("column for screen:", name, study.covariates.columns)
    else:
        raise InputError(
            f"screen= takes names of columns, or a table of variables, not {screen!r}."
        )
    if not found:
        raise InputError("There is no variable to screen. Name at least one.")
    return found


def _refuse_repeats(names: list[str], study: Study) -> None:
    if clashes := [k for k in names if study.design.factors_of(k) or names.count(k) > 1]:
        raise InputError(
            f"The screened table repeats {examples(dict.fromkeys(clashes))}, of its own or of "
            "the formula. Rename or drop those columns."
        )


class Screened(NamedTuple):
    """One variable's tests, with its own samples, and what its study raised."""

    parts: list[Part]
    provenance: Provenance
    notes: list[Note]
    warnings: list[str]


def run_screen(
    modelled: Modelled,
    variables: dict[str, pd.Series | None],
    choices: Choices,
    options: Settings,
) -> Account:
    """Test each variable, and say which could not be tested, and why."""
    alone = replace(options, n_jobs=1, progress=False, comparisons=len(variables))
    work = Work(options.n_jobs, options.progress, _COPIES * modelled.study.counts.nbytes)
    # The formula's scope cannot be sent to other processes.
    with parallel_config(backend="threading"):
        outcomes = work.map(
            partial(_one, modelled, choices, alone), [*variables.items()], "Variables"
        )
    failed = {k: v for k, v in zip(variables, outcomes, strict=True) if isinstance(v, InputError)}
    reasons = " ".join(f"{k!r}: {v}" for k, v in [*failed.items()][:_MOST_REASONS])
    if len(failed) == len(variables):
        raise InputError(f"No screened variable can be tested. {reasons}")
    done = [each for each in outcomes if isinstance(each, Screened)]
    notes = [note for each in done for note in each.notes]
    if failed:
        untested = f"{count_of(len(failed), 'variable')} could not be tested: "
        notes.insert(0, Note(f"{untested}{examples(failed, len(failed))}.", reasons))
    for text in (text for each in done for text in each.warnings):
        warn(text)
    family = Family(
        f"Each of {len(variables):,} variables, added to the formula in turn", screened=True
    )
    provenance = provenance_of(modelled.study, None).over_screen([each.provenance for each in done])
    return account_of(
        [part for each in done for part in each.parts], options, family, provenance, notes
    )


def _one(
    base: Modelled, choices: Choices, options: Settings, variable: tuple[str, pd.Series | None]
) -> Screened | InputError:
    name, values = variable
    is_new = not base.study.design.factors_of(name)
    formula = base.located.formula.adding(name if is_new else None)
    asked, columns = quoted(name) if is_new else name, {} if values is None else {name: values}
    try:
        with quietly() as warnings:
            modelled = base.varied(formula, columns, choices.baseline)
        with quietly():
            questions = questions_of(modelled, [(asked, name)], choices)
            parts = [part_of(question, None, options) for question in questions]
    except InputError as error:
        return error
    study, fit = questions[0].study, fit_of(questions[0], options)
    # The many parts of a screen let go of their counts.
    parts = [
        part._replace(
            table=part.table.assign(samples=len(study.samples)),
            data=part.data.kept(ordination=False),
        )
        for part in parts
    ]
    doubt = (factor := factor_named(study.design, asked)) and likelier_baseline(
        study, factor, choices
    )
    return Screened(parts, provenance_of(study, fit), [doubt] if doubt else [], warnings)
