"""A fit under one choice of constraints: what stands behind an `EmuResults`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.algebra.arrays import Array
from ...core.algebra.centring import Centring
from ...core.algebra.likelihood import profile
from ...exceptions import InputError
from ...inputs.new_samples import Coder, each_setting
from ...inputs.study import Study
from .conditions import moved_to, settings_label
from .constraints import Constraint, centring_of
from .estimand import Estimand
from .fit import Fit
from .hypotheses import Hypothesis, pairwise_hypotheses, parse_hypothesis, term_columns


@dataclass(frozen=True, eq=False)
class CentredFit:
    """A fit, the constraint of each design column, and the coding of new samples."""

    fit: Fit
    constraints: list[Constraint]
    coder: Coder

    @property
    def study(self) -> Study:
        """The data."""
        return self.fit.study

    @cached_property
    def centrings(self) -> list[Centring]:
        """Each design column's centre, as a function of plain arrays."""
        return [centring_of(constraint, self.study) for constraint in self.constraints]

    @cached_property
    def columns(self) -> list[Estimand]:
        """The estimand of each design column."""
        names = self.study.design.columns
        rows = zip(names, np.eye(len(names)), strict=True)
        return [self.estimand(Hypothesis(name, a[None], np.zeros(1))) for name, a in rows]

    @property
    def coefficients(self) -> Array:
        """The centred estimates (p, J)."""
        return np.array([column.estimates[0] for column in self.columns])

    @property
    def sample_effects(self) -> Array:
        """The ``z`` (n,) that go with the centred estimates."""
        return self._profile()[0]

    @property
    def fitted_counts(self) -> Array:
        """The expected counts (n, J)."""
        return self._profile()[1]

    def _profile(self) -> tuple[Array, Array]:
        return profile(self.study.design.matrix, self.coefficients, self.study.counts.sum(axis=1))

    def estimand(self, hypothesis: Hypothesis) -> Estimand:
        """Centre each row of a hypothesis by the constraint of its columns."""
        chosen = []
        for a in hypothesis.A:
            first, *others = np.flatnonzero(a)
            if any(self.constraints[k] != self.constraints[first] for k in others):
                raise InputError(
                    f"The contrast {hypothesis.label!r} combines columns with different "
                    "constraints. Give them the same one, through with_constraint."
                )
            chosen.append(first)
        constraints = [self.constraints[k] for k in chosen]
        return Estimand(self.fit, hypothesis, constraints, [self.centrings[k] for k in chosen])

    def hypothesis(self, hypothesis: Any, value: Any = 0, at: Any = None) -> Hypothesis:
        """Parse a hypothesis as a user gave it."""
        return self._at(parse_hypothesis(self.study.design, hypothesis, value), at)

    def pairs(self, factor: str, at: Any = None) -> list[Hypothesis]:
        """Return the comparisons of every two levels of a factor."""
        return self.at_each(pairwise_hypotheses(self.study.design, factor), at)

    def asked(self, hypothesis: Any, value: Any, at: Any) -> Hypothesis | list[Hypothesis]:
        """Parse a hypothesis, and return it at each setting if ``at`` has lists of values."""
        found = self.at_each([self.hypothesis(hypothesis, value)], at)
        return found[0] if each_setting(at) is None else found

    def at_each(self, hypotheses: list[Hypothesis], at: Any) -> list[Hypothesis]:
        """Make the comparisons at the values of ``at``, or at each of its settings in turn."""
        if (settings := each_setting(at)) is None:
            return [self._at(each, at) for each in hypotheses]
        moved = [self._at(each, setting) for each in hypotheses for setting in settings]
        return [each._replace(label=settings_label(each)) for each in moved]

    def terms(self) -> list[Hypothesis]:
        """Return the joint hypothesis of each term that can be tested."""
        design = self.study.design
        names = [term.name for term in design.terms if not design.constant[term.columns].any()]
        if not names:
            raise InputError("Every term involves the intercept, so none can be tested as a whole.")
        return [self.hypothesis(name)._replace(label=name) for name in names]

    def _at(self, hypothesis: Hypothesis, at: Any) -> Hypothesis:
        return hypothesis if at is None else moved_to(self.study, self.coder, hypothesis, at)

    def single(self, hypothesis: Any, what: str, at: Any = None) -> Estimand:
        """Return the estimand of one coefficient or contrast, which ``what`` needs."""
        parsed = self.hypothesis(hypothesis, at=at)
        if len(parsed.A) > 1:
            raise InputError(
                f"{what} needs one coefficient or contrast, and {parsed.label!r} has "
                f"{len(parsed.A)}. Name one design column, or a difference of two."
            )
        return self.estimand(parsed)

    def select(self, terms: Any) -> list[int]:
        """Return the design columns of the named terms; None means all but the intercept."""
        design = self.study.design
        if terms is None:
            return np.flatnonzero(design.constant == 0).tolist()
        names = [terms] if isinstance(terms, str) else terms
        return list(dict.fromkeys(k for name in names for k in term_columns(design, name)))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached values, which may hold a custom constraint's functions."""
        return {"fit": self.fit, "constraints": self.constraints, "coder": self.coder}
