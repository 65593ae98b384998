"""Which groups of samples a hypothesis compares, and the taxa that are absent from them."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from ..study.design import Design, Factor


class Difference(NamedTuple):
    """One level of a variable against another or, without levels, its slope."""

    variable: str
    levels: tuple[str, str] | None
    # Phrases such as "site is gut".
    held: tuple[str, ...] = ()
    # In an interaction, what differs between the levels, such as "the change after day 21".
    change: str = ""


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
        self._cell = _cells(codes, len(self._X))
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

    def fewest_units(self, clusters: Indices) -> int:
        """Count the independent units on the thinnest side of the comparison."""
        if self.is_numeric:
            return len(np.unique(clusters[self._used[self._cell]]))
        sides = [*(self._net > 1e-8).T, *(self._net < -1e-8).T]
        return min(len(np.unique(clusters[side[self._cell]])) for side in sides)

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
                held.append(f"{factor.short_name} is {first}")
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


def _cells(codes: list[Indices], n: int) -> Indices:
    stacked = np.column_stack([np.zeros(n), *codes])
    return np.unique(stacked, axis=0, return_inverse=True)[1].ravel()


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
    cells = _cells([discrete[k] for k in part], n)
    # A dose with few values is no factor unless there is a column for each of them.
    if cells.max() > len(part):
        part = [k for k in part if discrete[k].max() == 1]
    return [*part, *tested.tolist()], [discrete[k] for k in part]
