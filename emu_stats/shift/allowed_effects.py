"""The effects of the tested variable that a null allows, as a main effect beside an interaction."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import optimize, special

from ..arrays import NEGLIGIBLE, Array, Indices, Mask, chunks, count_distinct, residuals, span
from ..hypotheses.compared import ComparedSamples
from ..hypotheses.contrasts import Hypothesis
from ..hypotheses.question import Question
from ..permutation.directions import Directions
from ..study.design import Design, Factor, Substitution, Term
from .residuals import AllowedEffects

# A taxon is taken down to the level at which it is rarest. Over more levels than this, as with
# cohorts or visits, that would too often be one where it is absent.
FEW_LEVELS = 3
# Beyond this many values of the tested variables, those at these quantiles stand for the rest.
MOST_VALUES, TYPICAL_VALUES = 36, (0.1, 0.5, 0.9)
# Covariates' curves count if they explain this share of the tested variable, and chance would do
# so this seldom. Permutation itself allows for what chance does.
CURVED_SHARE, PLAINLY_CURVED = 0.1, 0.001


def allowed_effects(question: Question, directions: Directions) -> AllowedEffects | None:
    """Return them in the order of ``directions``, or None if the null allows none that matter."""
    study, hypothesis, order = question.study, question.hypothesis, directions.order
    design = study.design if study.design.factors else _with_products(study.design)
    cells = question.compared if design is study.design else ComparedSamples(design, hypothesis.A)
    X, A, compared = design.matrix / design.scales, hypothesis.A / design.scales, cells.samples
    ones, inside = np.ones((len(X), 1)), compared[:, None]
    context = X[:, cells.columns] @ np.linalg.qr(A[:, cells.columns].T, "complete").Q[:, len(A) :]
    columns = residuals(X @ np.linalg.pinv(A), context) @ np.linalg.pinv(directions.mixture)
    confounders = _curved_confounders(design, cells.columns, directions, study.unit_of)
    carriers = _carriers(design, hypothesis, compared) | {t.factors[0] for t in confounders}
    added = [k for term in confounders for k in term.columns]
    own = sorted({*cells.columns, *added})
    free = [k for t in design.terms if not carriers & set(t.factors) for k in t.columns]
    context = np.hstack([context, X[:, added]])
    if (indicators := _implied_levels(design, carriers, directions)) is not None:
        context = np.hstack([context, indicators])
        free = sorted(set(free) - _nested_columns(design, indicators))
    beside = np.hstack([ones, X[:, [k for k in own if k in free]]]) * inside
    effects = span(residuals(context * inside, beside))
    others = span(np.hstack([ones, X[:, free], X[:, cells.columns] * ~inside]))
    if not span(residuals(effects, others)).size:
        return None
    rows: Array = X[:, own]
    elsewhere = _elsewhere(design, carriers, compared, own)
    if indicators is not None:
        rows, elsewhere = _with_levels(rows, elsewhere, indicators, compared)
    return AllowedEffects(
        compared=compared[order],
        effects=effects[order] * np.sqrt(compared.sum()),
        others=others[order],
        columns=columns[order],
        design=rows[order],
        elsewhere=elsewhere[:, order] if elsewhere.shape[1] > 1 else elsewhere,
    )


def _carriers(design: Design, hypothesis: Hypothesis, compared: Mask) -> set[str]:
    """Name the factors that code the tested variable. In an interaction, all sides may be it."""
    terms = [term for term in design.terms_in(hypothesis.asked_columns) if term.factors]
    tested = set(design.factors_in(hypothesis.asked_columns))
    variables = [{v for f in term.factors for v in design.factors[f].variables} for term in terms]
    shared = (set.intersection(*variables) or set.union(*variables)) if variables else set()
    factors = [f for f in design.factors.values() if shared & set(f.variables)]

    def levels(factor: Factor) -> int:
        return len(set(np.array(factor.codes)[compared])) if factor.codes else 0

    if discrete := [factor for factor in factors if levels(factor) > 1]:
        most = max(FEW_LEVELS, min(map(levels, discrete)))
        shared = {v for factor in discrete if levels(factor) <= most for v in factor.variables}
    return {f.name for f in factors if shared & set(f.variables)} or tested


def _curved_confounders(
    design: Design, own: list[int], directions: Directions, units: Indices
) -> list[Term]:
    """Find additive covariates whose powers or products plainly go with the tested variable.

    Their effects are curved in the chances, and the curve would pass for an effect of that
    variable, as when an exposure falls at the end of a steep trend.
    """
    order, Q, E, *_ = directions
    X, found = design.matrix[order], []
    X = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-300)
    terms = [t for t in design.terms if len(t.factors) == 1 and t.columns[0] not in own]
    terms = [term for term in terms if len(term.columns) < FEW_LEVELS]
    for first, second in combinations_with_replacement(terms, 2):
        a, b = X[:, first.columns], X[:, second.columns]
        curves = np.hstack(
            [a * column[:, None] for column in b.T] + ([a**3] if first is second else [])
        )
        curves = span((curves - Q @ (Q.T @ curves)) / np.sqrt(len(X)))
        share = float((((curves.T @ E) ** 2).sum(axis=0) / (E * E).sum(axis=0)).max())
        if share >= CURVED_SHARE:
            rows = np.column_stack([units[order], a, b, directions.columns]).round(9)
            spare = count_distinct(rows) - Q.shape[1] - curves.shape[1]
            chance = special.betainc(max(spare, 1e-9) / 2, curves.shape[1] / 2, max(1 - share, 0))
            if spare > 0 and chance < PLAINLY_CURVED:
                found += [first, second]
    return [term for term in terms if term in found]


def _implied_levels(design: Design, carriers: set[str], directions: Directions) -> Array | None:
    """Return indicators (n, k) of the carriers that only another factor, as the subject, codes."""
    alone = {term.factors[0] for term in design.terms if len(term.factors) == 1}
    Q, found = directions.Q[directions.order.argsort()], []
    for codes in (design.factors[name].codes for name in sorted(carriers - alone)):
        if codes and np.abs(residuals(levels := np.eye(max(codes) + 1)[codes], Q)).max() < 1e-7:
            found.append(levels)
    return np.hstack(found) if found else None


def _nested_columns(design: Design, indicators: Array) -> set[int]:
    """Find the columns of the factors whose levels decide the ``indicators``."""
    nested = {
        name
        for name, factor in design.factors.items()
        if factor.codes and count_distinct(factor.codes, indicators) == len(factor.used_levels)
    }
    return {k for term in design.terms if nested & set(term.factors) for k in term.columns}


def _with_products(design: Design) -> Design:
    """Give a bare matrix a factor for each column, but for those that are products of others."""
    X, names = design.matrix, design.columns
    unit, varying = X / np.linalg.norm(X, axis=0), np.flatnonzero(np.ptp(X, axis=0) > 0).tolist()
    made_of = {k: {names[k]} for k in varying}
    for a, b in combinations_with_replacement(varying, 2):
        product = X[:, a] * X[:, b]
        equal = np.abs(product @ unit) > (1 - 1e-12) * np.linalg.norm(product) + 1e-300
        for k in (k for k in varying if equal[k] and k > b):
            made_of[k] = made_of[a] | made_of[b]
    factors = {}
    for k in (k for k in varying if made_of[k] == {names[k]}):
        levels, codes = np.unique(X[:, k], return_inverse=True)
        coding = (list(map(str, levels)), codes.tolist()) if len(levels) == 2 else (None, None)
        factors[names[k]] = Factor(names[k], [names[k]], *coding)
    terms = [Term(name, sorted(made_of.get(k, ())), [k]) for k, name in enumerate(names)]
    return Design(X, names, terms, factors)


def _elsewhere(design: Design, carriers: set[str], compared: Mask, own: list[int]) -> Array:
    """Return the scaled columns ``own`` (K, n or 1, p), at each value of the carriers."""
    X = design.matrix
    substitution = Substitution(design, carriers) if carriers else None
    if substitution is None or not substitution.exact:
        return (_typical_rows(X[compared][:, own]) / design.scales[own])[:, None]
    moved = [
        substitution.apply(X, np.tile(row, (len(X), 1)))[:, own] / design.scales[own]
        for row in _typical_rows(substitution.own[compared])
    ]
    return np.array(moved)


def _with_levels(
    rows: Array, elsewhere: Array, indicators: Array, compared: Mask
) -> tuple[Array, Array]:
    """Add the carriers' indicators to a design that has no main effect for them."""
    levels = _typical_rows(indicators[compared])
    added = np.broadcast_to(levels[:, None], (len(levels), elsewhere.shape[1], levels.shape[1]))
    if len(levels) != len(elsewhere):
        return rows, elsewhere
    return np.hstack([rows, indicators]), np.concatenate([elsewhere, added], axis=2)


def _typical_rows(rows: Array) -> Array:
    if len(distinct := np.unique(rows.round(12), axis=0)) <= MOST_VALUES:
        return distinct
    rows = rows[np.lexsort(rows.T)]
    places = (np.array(TYPICAL_VALUES) * (len(rows) - 1)).round().astype(int)
    return rows[np.unique(rows.argsort(axis=0, kind="stable")[places])]


def open_ends(allowed: AllowedEffects, present: Mask) -> Mask:
    """Say if the data set no lower or no upper bound (2, J), from where taxa were seen (n, J).

    A taxon's fit can lower the samples where it is absent at no cost. By Farkas's lemma, that
    leaves a contrast bounded on one side if it is a sum of the rows where the taxon is seen, with
    any signs, and of the others, with one sign. A joint test has both open only if it sees nothing.
    """
    rows, cell = np.unique(allowed.design[allowed.compared].round(12), axis=0, return_inverse=True)
    basis, cell = span(rows), cell.ravel()
    columns = allowed.columns[allowed.compared]
    null = residuals(basis[cell], columns)
    contrasts = basis[cell].T @ residuals(columns, span(null))
    contrasts /= np.linalg.norm(contrasts, axis=0)
    seen = np.zeros((len(rows), present.shape[1]), dtype=bool)
    np.logical_or.at(seen, cell, present[allowed.compared])
    patterns, pattern_of = np.unique(seen.T, axis=0, return_inverse=True)
    ends, width = np.zeros((len(patterns), 2), dtype=bool), basis.shape[1]
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    first = np.unique(cell, return_index=True)[1]
    for part in chunks(len(patterns), width**2 + len(basis)):
        sizes, vectors = np.linalg.eigh((patterns[part] @ pairs).reshape(-1, width, width))
        for k in np.flatnonzero(sizes[:, 0] < 1e-12):
            pattern, free = patterns[part][k], vectors[k][:, sizes[k] < 1e-12]
            found = np.array([_open(basis[~pattern] @ free, a @ free) for a in contrasts.T])
            informative = span(null[first][pattern]).shape[1] < width - free.shape[1]
            blind = len(found) == 1 or (found.all() and not informative)
            ends[part][k] = found[0] if blind else [found.any(), False]
    return ends[pattern_of.ravel()].T


def _open(absent: Array, contrast: Array) -> list[bool]:
    return [_outside_cone(absent.T, sign * contrast) > 10 * NEGLIGIBLE for sign in (-1, 1)]


def _outside_cone(edges: Array, point: Array) -> float:
    try:
        return float(optimize.nnls(edges, point)[1])
    except (RuntimeError, np.linalg.LinAlgError):
        # Before SciPy 1.15, nnls can cycle on edges that are nearly parallel.
        nearest = optimize.lsq_linear(edges, point, bounds=(0, np.inf), method="bvls", tol=1e-14)
        return float(np.linalg.norm(nearest.fun))
