"""Many variables, each added to the formula in turn."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from joblib import parallel_config

from ..exceptions import InputError, Note, count_of, examples, for_command, quietly
from ..inference.methods.shift import PooledShiftTest
from ..inputs.alignment import in_rows_of
from ..inputs.frames import as_pandas, indexed_by_text
from ..inputs.study import Study
from ..runtime.workers import Workers, progress_bar
from .comparisons import Modeller, comparisons_of, labelled, quoted
from .family import Part, tested
from .sources import covariates

# The copies of the counts that one variable's test holds at once.
_COPIES = 20
# A note gives the reasons for this many variables.
_MOST_REASONS = 5


def variables_of(screen: Any, study: Study) -> dict[str, pd.Series]:
    """Return each screened variable's values, in the rows of the study."""
    if isinstance(screen, str) and study.knows(screen):
        screen = [screen]
    table = as_pandas(covariates(screen))
    table = table.to_frame() if isinstance(table, pd.Series) and table.name else table
    if not isinstance(table, pd.DataFrame):
        found = {str(name): study.per_sample(str(name), "screen") for name in table}
    else:
        table = indexed_by_text(table).rename(columns=str)
        clashes = [k for k in table if study.design.factors_of(k) or list(table).count(k) > 1]
        if clashes:
            raise InputError(
                f"The screened table repeats {examples(dict.fromkeys(clashes))}, of its own or of "
                "the formula. Rename or drop those columns."
            )
        aligned = in_rows_of(study.samples, table, "the screened table").set_axis(study.samples)
        found = dict(aligned.items())
    if not found:
        raise InputError("There is no variable to screen. Name at least one.")
    return found


class VariableScreen(NamedTuple):
    """How each variable of one study is tested."""

    study: Study
    modeller: Modeller
    test: PooledShiftTest
    compare: str
    taxa: Any

    def run(self, variables: dict[str, pd.Series]) -> tuple[list[Part], list[Note]]:
        """Test each variable, and say which could not be tested, and why."""
        one = partial(self._one, replace(self.test, n_jobs=1, progress=False))
        # The formula's scope cannot be sent to other processes.
        with (
            progress_bar(len(variables), self.test.progress, "Variables") as bar,
            parallel_config(backend="threading"),
            Workers(one, self.test.n_jobs, _COPIES * self.study.counts.nbytes) as workers,
        ):
            outcomes = dict(
                zip(variables, workers.map([*variables.items()], bar.update), strict=True)
            )
        failed = {k: v for k, v in outcomes.items() if isinstance(v, InputError)}
        reasons = " ".join(f"{k!r}: {for_command(v)}" for k, v in [*failed.items()][:_MOST_REASONS])
        if len(failed) == len(variables):
            raise InputError(f"No screened variable can be tested. {reasons}")
        untested = f"{count_of(len(failed), 'variable')} could not be tested: "
        note = Note(f"{untested}{examples(failed, len(failed))}.", reasons)
        parts = [part for each in outcomes.values() if isinstance(each, list) for part in each]
        return parts, [note] * bool(failed)

    def _one(
        self, test: PooledShiftTest, variable: tuple[str, pd.Series]
    ) -> list[Part] | InputError:
        (name, values), formula = variable, "~" + str(self.study.formula).rpartition("~")[2]
        term = quoted(name)
        added = "" if self.study.design.factors_of(name) else f" + {term}"
        try:
            with quietly():
                centred = self.modeller.varied(self.study, formula + added, {name: values})
                asked = term if added else name
                found = comparisons_of(centred, asked, self.compare, None, self.modeller)
                return tested(labelled(found, name), test, self.taxa, detached=True)
        except InputError as error:
            return error
