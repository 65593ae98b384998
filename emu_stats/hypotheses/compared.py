"""Which samples a hypothesis compares, and whether it is as plain as two levels or a slope."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask, codes_of_rows, count_distinct
from ..study.design import Design, Factor
from ..study.levels import TIME, is_time, labels_recur
from ..study.study import Study
from .contrasts import Hypothesis


class Difference(NamedTuple):
    """One level of a variable against another or, without levels, its slope."""

    variable: str
    levels: tuple[str, str] | None
    # Other variables, each with the level at which it is held.
    held: tuple[tuple[str, str], ...] = ()


class Interaction(NamedTuple):
    """A change ``along`` one factor, in the level ``high`` of an ``arm`` against that in ``low``.

    The change is a slope, or a ``step`` from one level to another. Levels are given by their codes.
    """

    arm: Factor
    high: int
    low: int
    along: Factor
    step: tuple[int, int] | None


class ComparedSamples:
    """The cells behind contrasts ``A`` (q, p).

    Only the part of the design that interacts with the tested columns counts. Its
    discrete factors cut the samples into cells. Writing each contrast as a
    weighted sum of that part's rows then shows which cells it uses, under any coding.
    """

    def __init__(self, design: Design, A: Array) -> None:
        tested = np.flatnonzero(A.any(axis=0))
        if design.factors:
            columns, self.factors = _formula_part(design, tested)
            codes = [np.array(f.codes) for f in self.factors if f.codes is not None]
        else:
            (columns, codes), self.factors = _matrix_part(design, tested), []
        columns = sorted({*columns, *np.flatnonzero(design.constant).tolist()})
        # The design columns of that part.
        self.columns = columns
        self._X = design.matrix[:, columns] / design.scales[columns]
        self._A = A[:, columns] / design.scales[columns]
        self._A /= np.linalg.norm(self._A, axis=1, keepdims=True)
        self._cell = codes_of_rows(np.zeros(len(self._X)), *codes)
        self._members = self._cell == np.arange(self._cell.max() + 1)[:, None]
        weights = np.linalg.lstsq(self._X.T, self._A.T, rcond=None)[0]
        self._weights, self._contrast = weights, A[0, columns] / design.scales[columns]
        size = np.abs(weights).sum(axis=0)
        self._used = (self._members @ np.abs(weights) > 1e-8 * size).any(axis=1)
        self._net = self._members @ weights / size
        self._single = A[0, tested[0]] if len(A) == len(tested) == 1 else None
        self._name = design.columns[tested[0]]
        self._slope = design.matrix[:, tested[0]] if not codes and len(columns) == 2 else None
        self._unit = np.linalg.norm(A[0, columns] / design.scales[columns]) * size[0]

    @property
    def is_numeric(self) -> bool:
        """Whether the contrast's size depends on the unit of a covariate."""
        return bool(np.abs(self._net).sum(axis=0).min() < 1e-6)

    @property
    def samples(self) -> Mask:
        """The samples (n,) in the cells that the contrasts use."""
        return self._used[self._cell]

    @property
    def indicators(self) -> Array | None:
        """The indicators (n, cells) of the cells used, unless a covariate varies within them."""
        return None if self.is_numeric else self._members[self._used].T.astype(float)

    def groups(self) -> list[Mask]:
        """Split the samples into what is compared: cells, or the ends of a numeric covariate."""
        if not self.is_numeric:
            return list(self._members[self._used])
        along = self._weights[:, 0]
        low, high = np.quantile(along[self.samples], [1 / 3, 2 / 3])
        middle = (low + high) / 2 if low < high else along[self.samples].mean()
        ends = (along <= min(low, middle), along >= high if low < high else along > middle)
        return [end & self.samples for end in ends if (end & self.samples).any()]

    def sides(self) -> list[Mask]:
        """List the samples that count for a contrast, and those that count against it.

        In a joint test of a factor, each level is a side, whichever is the baseline.
        """
        if len(self._A) > 1 and not self.is_numeric:
            return self.groups()
        signed = self._weights / np.abs(self._weights).max(axis=0)
        return [side for side in (*(signed > 1e-8).T, *(signed < -1e-8).T) if side.any()]

    def flags(self, present: Mask) -> np.ndarray:
        """Flag each taxon, from where it was seen (n, J)."""
        seen = np.array([present[rows].any(axis=0) for rows in self._members])
        flags = np.full(present.shape[1], "", dtype=object)
        partly = np.flatnonzero(~seen[self._used].all(axis=0))
        # Unless every cell has a coefficient of its own, other cells may stand in for an empty one.
        if len(seen) != self._X.shape[1]:
            patterns, pattern_of = np.unique(seen[:, partly].T, axis=0, return_inverse=True)
            blind = np.array([not self._estimable(p[self._cell]) for p in patterns], dtype=bool)
            partly = partly[blind[pattern_of.ravel()]]
        flags[partly] = "separated"
        flags[~seen[self._used].any(axis=0)] = "zero_comparison"
        if self._slope is not None:
            for extreme in (self._slope.min(), self._slope.max()):
                flags[~present[self._slope != extreme].any(axis=0)] = "separated"
        return flags

    def difference(self) -> Difference | None:
        """Say what one contrast compares, where there is a plain way to."""
        if self._slope is not None and self._single == 1:
            return Difference(self.factors[0].short_name if self.factors else self._name, None)
        net = self._net[:, 0] * self._unit
        if self._used.sum() != 2 or not np.allclose(np.sort(net[self._used]), [-1, 1]):
            return None
        high, low = self._members[[net.argmax(), net.argmin()]].argmax(axis=1)
        changes, held = [], []
        for factor in self.factors:
            # With a numeric factor in play, the weights do not say at which value it is held.
            if factor.levels is None or factor.codes is None:
                return None
            first, second = (factor.levels[factor.codes[i]] for i in (high, low))
            if first == second:
                held.append((factor.short_name, first))
            else:
                changes.append(Difference(factor.short_name, (first, second)))
        return changes[0]._replace(held=tuple(held)) if len(changes) == 1 else None

    @property
    def weights(self) -> Array:
        """The weights (n,) of the samples' log abundances whose sum is the first contrast."""
        return self._weights[:, 0] * np.linalg.norm(self._contrast)

    def _estimable(self, rows: Mask) -> bool:
        X = self._X[rows]
        weights = np.linalg.lstsq(X.T, self._A.T, rcond=None)[0]
        return bool(np.abs(X.T @ weights - self._A.T).max() < 1e-7)


def _formula_part(design: Design, tested: Indices) -> tuple[list[int], list[Factor]]:
    names = {f for term in design.terms if set(term.columns) & set(tested) for f in term.factors}
    # A covariate and its square move together, though they are separate factors.
    variables = {v for name in names for v in design.factors[name].variables}
    names |= {name for name, factor in design.factors.items() if variables & set(factor.variables)}
    for _ in design.terms:
        names |= {f for term in design.terms if names & set(term.factors) for f in term.factors}
    columns = [k for term in design.terms if names & set(term.factors) for k in term.columns]
    return columns, [factor for name, factor in design.factors.items() if name in names]


def _matrix_part(design: Design, tested: Indices) -> tuple[list[int], list[Indices]]:
    """Recover the factors of a bare matrix: columns of one factor never take all joint values."""
    n, p = design.matrix.shape
    codes = {k: np.unique(design.matrix[:, k], return_inverse=True)[1] for k in range(p)}
    discrete = {k: code for k, code in codes.items() if 0 < code.max() < max(2, min(p, n // 2))}

    def linked(a: int, b: int) -> bool:
        joint = len(np.unique(discrete[a] * n + discrete[b]))
        return bool(joint < (discrete[a].max() + 1) * (discrete[b].max() + 1))

    part = [int(k) for k in tested if k in discrete]
    for k in part:
        part += [other for other in discrete if other not in part and linked(k, other)]
    cells = codes_of_rows(np.zeros(n), *(discrete[k] for k in part))
    # A dose with few values is no factor unless there is a column for each of them.
    if cells.max() > len(part):
        part = [k for k in part if discrete[k].max() == 1]
    return [*part, *tested.tolist()], [discrete[k] for k in part]


def partners(study: Study, hypothesis: Hypothesis) -> list[str]:
    """List the factors that a hypothesis leaves out, though its terms interact with them."""
    design = study.design
    tested = [set(term.factors) for term in design.terms_in(hypothesis.asked_columns)]
    own = {v for names in tested for name in names for v in design.factors[name].variables}
    found = [
        name
        for term in design.terms
        if any(names and names < set(term.factors) for names in tested)
        for name in term.factors
        if not own & set(design.factors[name].variables)
        and not any(name in names for names in tested)
    ]
    return list(dict.fromkeys(found))


def most_like_time(study: Study, factors: list[Factor]) -> Factor:
    """Choose the factor along which the others' effects are best said to change."""

    def merits(factor: Factor) -> tuple[bool, bool, bool]:
        varies = False
        if study.clusters is not None and factor.codes is not None:
            varies = count_distinct(study.clusters, factor.codes) > study.units
        return factor.codes is None, varies, any(map(TIME.search, factor.variables))

    return max(reversed(factors), key=merits)


def meaning_of(study: Study, hypothesis: Hypothesis) -> Difference | Interaction | None:
    """Say what a single contrast compares, at whatever values its `partners` are held."""
    if len(A := hypothesis.as_asked) > 1:
        return None
    reduced, kept = study.design.without(set(partners(study, hypothesis)))
    compared = ComparedSamples(reduced, A[:, kept])
    return compared.difference() or _interaction(study, compared)


def _interaction(study: Study, compared: ComparedSamples) -> Interaction | None:
    """Recognise a change along one variable, compared between two levels of another."""
    if len(compared.factors) != 2:
        return None
    design, along = study.design, most_like_time(study, compared.factors)
    (arm,) = [factor for factor in compared.factors if factor is not along]
    if arm.codes is None or arm.levels is None:
        return None
    weights, arms = compared.weights, np.eye(len(arm.levels))[arm.codes].T
    if along.name in design.columns and along.levels != ["0", "1"]:
        if np.abs(arms @ weights).max() > 1e-6 * np.abs(weights).sum():
            return None
        values: Array = design.matrix[:, design.columns.index(along.name)]
        net, step = arms @ (weights * values), None
    elif along.codes is not None and along.levels is not None:
        indicators = np.eye(len(along.levels))[along.codes]
        cells = (arms * weights) @ indicators
        if len(used := np.flatnonzero(np.abs(cells).max(axis=0) > 1e-6)) != 2:
            return None
        # The change starts from the baseline, where the factor's own columns vanish.
        own = design.main_columns(along)
        sizes = np.abs(design.matrix[:, own]).sum(axis=1) @ indicators / indicators.sum(axis=0)
        start, end = used[np.argsort(sizes[used].round(9), kind="stable")].tolist()
        net, step = cells[:, end], (start, end)
        if not np.allclose(net, -cells[:, start], atol=1e-6):
            return None
    else:
        return None
    if not np.allclose(np.sort(net), [-1, *[0] * (len(net) - 2), 1], atol=1e-6):
        return None
    return Interaction(arm, int(net.argmax()), int(net.argmin()), along, step)


def units_apart(study: Study, hypothesis: Hypothesis, span: float) -> float:
    """Return how many units of the estimate part the two sides: 1 for levels, or else ``span``."""
    found = meaning_of(study, hypothesis)
    return 1.0 if isinstance(found, Difference) and found.levels else float(span)


def recurring_in(study: Study, hypothesis: Hypothesis, units: Indices | None) -> str | None:
    """Name a tested factor in each of whose levels the ``units`` recur, with several samples."""
    if units is None:
        return None
    tested, count, found = study.design.factors_in(hypothesis.asked_columns), units.max() + 1, []
    for factor in (each for each in study.design.factors.values() if each.codes):
        sizes = np.bincount(codes_of_rows(units, factor.codes))
        # Units that lie within one factor's levels have labels of their own.
        if len(sizes) == count > len(factor.levels or ()):
            return None
        # Units that recur at several times are the same ones, and are what pairs the samples.
        arm = factor.name in tested and not is_time(factor.short_name, factor.levels or ())
        if arm and labels_recur(sizes, int(count)):
            found.append(factor.short_name)
    return found[0] if found else None
