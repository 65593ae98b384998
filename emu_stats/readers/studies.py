"""The one road from a user's arguments to checked studies.

`EmuModel.from_formula`, `differential_abundance`, each screened variable and the command take it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..exceptions import Note, examples, quietly
from ..inputs.assembly import Options, TooFewTaxaError, column_of
from ..inputs.entry import Located, locate, study_from_formula
from ..inputs.formulas.formula import Formula
from ..inputs.new_samples import Coder
from ..inputs.study import COMMON_PREVALENCE, Study
from . import sources


class Modelled(NamedTuple):
    """A study, with all that it was made from."""

    study: Study
    coder: Coder
    located: Located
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
        options = replace(options, subset=kept, **named)
        return Modelled(*study_from_formula(located, options), located, options)


def _names_any(given: Any, columns: Mapping[str, Any]) -> bool:
    listed = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(name, str) and name in columns for name in listed)


def studies_of(
    formula: str,
    scope: patsy.EvalEnvironment,
    data: Any,
    counts: Any,
    options: Options,
    *,
    baseline: Any = None,
    rank: Any = None,
    adding: bool = False,
) -> tuple[dict[str | None, Modelled], list[Note]]:
    """Return each rank's study, from the top, and a note on any rank with too few taxa.

    If variables are to be added, as a screen is ``adding`` them, a baseline may be for one of
    those.
    """
    data = sources.covariates(data, counts)
    located = locate(formula, scope, data, counts, baseline, options.subset)
    if adding:
        located.formula.keep_own_baselines()
    tables, naming = sources.by_rank(located.counts, options.taxonomy, rank, options.layer)
    in_memory = rank is None and not sources.is_on_disk(located.counts)
    options = replace(options, taxonomy=naming, layer=options.layer if in_memory else None)

    models, too_few = dict[str | None, Modelled](), []
    for name, table in reversed(tables.items()):
        own = located._replace(counts=table)
        try:
            # What is dropped or doubtful is much the same at every rank.
            with quietly(bool(models)):
                found = Modelled(*study_from_formula(own, options), own, options)
        except TooFewTaxaError:
            if not models:
                raise
            too_few.append(name)
            continue
        # Against rare taxa alone, Bacteria would seem to rise wherever Archaea were missed.
        if models and (found.study.prevalence >= COMMON_PREVALENCE).sum() < 2:
            too_few.append(name)
        else:
            models[name] = found
    note = Note(f"Not tested, for having at most one common taxon: {examples(too_few[::-1])}.")
    return dict(reversed(models.items())), [note] if too_few else []
