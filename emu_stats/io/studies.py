"""The one road from a user's arguments to checked studies.

`EmuModel.from_formula`, `differential_abundance`, each screened variable and the command take it.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..errors import Note, examples, quietly
from ..study.assembly import Options, TooFewTaxaError, column_of
from ..study.checks import CHECKS
from ..study.entry import Located, locate, study_from_formula
from ..study.formula import Formula
from ..study.ranks import with_all_ranks
from ..study.study import Study
from . import sources


class Modelled(NamedTuple):
    """A study of all the ranks and one of the lowest, with all that they were made from.

    ``tables`` has each rank's counts, from the top.
    """

    study: Study
    lowest: Study
    located: Located
    tables: dict[str | None, Any]
    options: Options

    def varied(
        self, formula: str, columns: Mapping[str, pd.Series], baseline: Mapping[str, Any]
    ) -> "Modelled":
        """Take the road again, with another formula and some ``columns`` for the study's samples.

        The options keep the values that they had, whatever the new columns are called.
        """
        (parsed, data, counts), options = self.located, self.options
        kept = np.asarray(self.study.kept)
        # The samples' labels are known only for the rows that were kept.
        labels = pd.RangeIndex(len(data))
        named: dict[str, Any] = {
            what: column_of(given, data, labels, what)
            for what, given in (("groups", options.groups), ("depth", options.depth))
            if _names_any(given, columns)
        }
        data = data.rename(columns=str)
        for name, values in columns.items():
            data[name] = values.set_axis(np.flatnonzero(kept)).reindex(labels).array
        located = Located(Formula(formula, parsed.scope, data, baseline), data, counts)
        located.formula.keep_own_baselines()
        return _modelled(located, self.tables, replace(options, subset=kept, **named))


def _names_any(given: Any, columns: Mapping[str, Any]) -> bool:
    listed = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(name, str) and name in columns for name in listed)


def model_inputs(
    formula: str,
    scope: patsy.EvalEnvironment,
    data: Any,
    counts: Any,
    options: Options,
    *,
    baseline: Any = None,
    rank: Any = None,
    adding: bool = False,
) -> Modelled:
    """Read what is on disk, sum the taxa to each rank, and check the study.

    If variables are to be added, as a screen is ``adding`` them, a baseline may be for one of
    those.
    """
    options = replace(options, files=sources.files_among(data, counts, options.taxonomy))
    if adding:
        # A screen takes this road again, perhaps after the caller has changed the tables.
        data, counts = deepcopy((data, counts))
    data = sources.covariates(data, counts)
    located = locate(formula, scope, data, counts, baseline, options.subset)
    if adding:
        located.formula.keep_own_baselines()
    tables, options = sources.tables_by_rank(located.counts, rank, options)
    return _modelled(located, tables, options)


def _modelled(located: Located, tables: dict[str | None, Any], options: Options) -> Modelled:
    *higher, last = tables
    lowest = study_from_formula(located._replace(counts=tables[last]), options)
    if not higher:
        return Modelled(lowest, lowest, located, tables, options)
    studies, too_few = {}, []
    # What is dropped or doubtful is much the same at every rank, and the lowest was checked.
    unchecked = replace(options, accept=tuple(CHECKS))
    for name in higher:
        try:
            with quietly():
                studies[str(name)] = study_from_formula(
                    located._replace(counts=tables[name]), unchecked
                )
        except TooFewTaxaError:
            too_few.append(name)
    study = with_all_ranks(studies | {str(last): lowest}) if studies else lowest
    if too_few:
        note = Note(f"Not tested, for having only one taxon: {examples(too_few)}.")
        study = replace(study, notes=[*study.notes, note])
    return Modelled(study, lowest, located, tables, options)
