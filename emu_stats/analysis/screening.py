"""Many variables, each added to the formula in turn, as a direct call would test it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from joblib import parallel_config

from ..exceptions import (
    InputError,
    Note,
    count_of,
    examples,
    for_command,
    option,
    quietly,
    unknown_name,
)
from ..inference.methods.shift import PooledShiftTest
from ..inputs.alignment import in_rows_of
from ..inputs.formulas.expressions import quoted
from ..inputs.frames import as_pandas, indexed_by_text
from ..inputs.study import Study
from ..readers import sources
from ..readers.studies import Modelled
from ..runtime.workers import Workers, progress_bar
from .comparisons import Choices, comparisons_of, factor_named, labelled, likelier_baseline
from .family import Part, run_comparisons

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
    table = as_pandas(sources.covariates(screen))
    table = table.to_frame() if isinstance(table, pd.Series) and table.name else table
    found: dict[str, pd.Series | None]
    if isinstance(table, pd.DataFrame):
        table = indexed_by_text(table).rename(columns=str)
        _refuse_repeats(list(table), study)
        found = dict(in_rows_of(study.samples, table, "the screened table").items())
    elif isinstance(table, Mapping):
        _refuse_repeats(list(map(str, table)), study)
        found = {str(name): study.per_sample(values, str(name)) for name, values in table.items()}
    elif pd.api.types.is_list_like(table):
        found = dict.fromkeys(map(str, table))
        for name in (name for name in found if not study.knows(name)):
            raise unknown_name("column for screen:", name, study.covariates.columns)
    else:
        raise InputError(
            option("screen") + f" takes names of columns, or a table of variables, not {screen!r}."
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
    """The tests of some variables, notes on them, and the warnings that their studies raised."""

    parts: list[Part]
    notes: list[Note]
    warnings: list[str]


class VariableScreen(NamedTuple):
    """How each variable of one study is tested."""

    modelled: Modelled
    choices: Choices
    test: PooledShiftTest
    taxa: Any
    correction: str | None

    def run(self, variables: dict[str, pd.Series | None]) -> Screened:
        """Test each variable, and say which could not be tested, and why."""
        one = partial(self._one, replace(self.test, n_jobs=1, progress=False))
        # The formula's scope cannot be sent to other processes.
        with (
            progress_bar(len(variables), self.test.progress, "Variables") as bar,
            parallel_config(backend="threading"),
            Workers(one, self.test.n_jobs, _COPIES * self.modelled.study.counts.nbytes) as workers,
        ):
            outcomes = workers.map([*variables.items()], bar.update)
        failed = {
            k: v for k, v in zip(variables, outcomes, strict=True) if isinstance(v, InputError)
        }
        reasons = " ".join(f"{k!r}: {for_command(v)}" for k, v in [*failed.items()][:_MOST_REASONS])
        if len(failed) == len(variables):
            raise InputError(f"No screened variable can be tested. {reasons}")
        done = [each for each in outcomes if isinstance(each, Screened)]
        notes = [note for each in done for note in each.notes]
        if failed:
            untested = f"{count_of(len(failed), 'variable')} could not be tested: "
            notes.insert(0, Note(f"{untested}{examples(failed, len(failed))}.", reasons))
        warnings = [text for each in done for text in each.warnings]
        return Screened([part for each in done for part in each.parts], notes, warnings)

    def _one(
        self, test: PooledShiftTest, variable: tuple[str, pd.Series | None]
    ) -> Screened | InputError:
        (name, values), base, choices = variable, self.modelled, self.choices
        is_new = not base.study.design.factors_of(name)
        formula = base.located.formula.adding(name if is_new else None)
        asked, columns = quoted(name) if is_new else name, {} if values is None else {name: values}
        try:
            with quietly() as warnings:
                modelled = base.varied(formula, columns, choices.baseline)
            with quietly():
                found = comparisons_of(modelled, choices.centred(modelled), asked, choices)
                parts = run_comparisons(
                    labelled(found, name), test, self.taxa, self.correction, True
                )
        except InputError as error:
            return error
        study, factor = modelled.study, factor_named(modelled.study.design, asked)
        doubt = factor and likelier_baseline(study, factor, choices)
        return Screened(parts, [doubt] if doubt else [], warnings)
