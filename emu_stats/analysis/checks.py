"""The checks that depend on what is compared. ``study/checks.py`` has the list of them all."""

import numpy as np

from ..errors import examples
from ..glm.centred_fit import CentredFit
from ..hypotheses.centring import SeparableCentring
from ..hypotheses.constraints import is_chosen
from ..hypotheses.question import Question
from ..study.checks import refuse
from ..study.levels import alphabetical_trend
from ..study.loads import are_equal, loads_of, logged_loads
from ..study.subjects import unused_units
from ..tested import Settings

# Up to this share of a reference set can be absent from a group, and hardly move its mean.
ABSENT_SHARE = 0.05


def check_question(question: Question, options: Settings) -> None:
    """Refuse a comparison whose numbers would be wrong."""
    study, hypothesis = question.study, question.hypothesis
    if study.design.confounded(hypothesis.A).any():
        return
    tested = study.design.matrix[:, hypothesis.asked_columns]
    strata = getattr(options.strata, "name", None)
    refuse("unused_groups", unused_units(study, tested, hypothesis.label, strata), study.accepted)
    # A pair of levels can coincide with a column, but is named by its levels.
    if hypothesis.label in study.design.columns:
        factors = [study.design.factors[name] for name in question.tested_factors]
        refuse("order", alphabetical_trend(factors, study.covariates), study.accepted)
    if options.load is None:
        refuse("reference", absent_reference(question), study.accepted)
    elif not are_equal(options.load):
        refuse("log_loads", logged_loads(loads_of(study, options.load)), study.accepted)


def check_fit(centred: CentredFit) -> None:
    """Refuse a reference that spoils every coefficient.

    Otherwise the others can still be tested.
    """
    columns = centred.select(None) if any(map(is_chosen, centred.constraints)) else []
    problems = [absent_reference(centred.columns[k]) for k in columns]
    if problems and all(problems):
        refuse("reference", problems[0], centred.study.accepted)


def absent_reference(question: Question) -> str | None:
    """Notice a chosen reference that one side of the comparison lacks."""
    for constraint, g in zip(question.references, question.centrings, strict=True):
        if not is_chosen(constraint) or not isinstance(g, SeparableCentring):
            continue
        taxa = np.arange(len(question.study.taxa))[g.reference_taxa]
        absent = taxa[question.absences[taxa] != ""]
        if len(absent) > (ABSENT_SHARE if np.isinf(g.gamma) else 0.5) * len(taxa):
            return (
                f"The reference includes {examples(question.study.taxa[absent])}, absent from one "
                f"side of the comparison {question.hypothesis.label!r}, so every taxon would seem "
                f"to change. Choose a reference that is seen in all groups."
            )
    return None
