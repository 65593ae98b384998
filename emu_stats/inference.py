"""One hypothesis on one fit: Wald and score columns, flags and cautions."""

from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .comparison import Comparison
from .constraints import Constraint, StoredCustom
from .core.arrays import Array, Indices, Mask
from .core.centring import Centring, SeparableCentring
from .core.interval import score_interval
from .core.null_problem import NullProblem
from .core.score import SOLVERS, ScoreTester, largest_statistic
from .exceptions import InputError, count_of, examples, require_choice, warn
from .fit import Fit
from .hypotheses import Hypothesis
from .parallel import run_all

NO_PVALUE = ("zero_comparison", "reference", "not_converged", "no_variance")
# With fewer samples or clusters, the score statistic can barely pass its critical value,
# and the Wald test rejects a true null in a quarter or more of studies.
FEW_UNITS_FOR_SCORE, FEW_UNITS_FOR_WALD = 5, 10


def normal_quantile(alpha: float) -> float:
    """Return the half-width of a Wald interval, in standard errors."""
    return float(-special.ndtri(alpha / 2))


class Inference:
    """Estimates and tests of a hypothesis, given each design column's constraint and centring."""

    def __init__(
        self,
        fit: Fit,
        hypothesis: Hypothesis,
        constraints: list[Constraint],
        centrings: list[Centring],
    ) -> None:
        self.fit, self.hypothesis = fit, hypothesis
        self.df = len(hypothesis.A)
        self.constraints, self.centrings = [], []
        for a in hypothesis.A:
            first, *others = np.flatnonzero(a)
            if any(constraints[k] != constraints[first] for k in others):
                raise InputError(
                    f"The contrast {hypothesis.label!r} combines columns with different "
                    "constraints. Give them the same one, through with_constraint."
                )
            self.constraints.append(constraints[first])
            self.centrings.append(centrings[first])
        self._rows = hypothesis.A @ fit.estimate.B

    @cached_property
    def estimates(self) -> Array:
        """The centred contrasts (q, J)."""
        return np.array([b - g.centre(b) for g, b in zip(self.centrings, self._rows, strict=True)])

    @cached_property
    def gradients(self) -> Array:
        """The gradients (q, J) of the centres."""
        return np.array([g.gradient(b) for g, b in zip(self.centrings, self._rows, strict=True)])

    @cached_property
    def comparison(self) -> Comparison:
        """The groups of samples that are compared."""
        return Comparison(self.fit.study.design, self.hypothesis.A)

    @cached_property
    def _absences(self) -> np.ndarray:
        flags = self.comparison.flags(self.fit.present)
        flags[self.fit.estimate.diverging & (flags == "")] = "separated"
        return flags

    @cached_property
    def _is_reference(self) -> Mask:
        fixed = np.abs(self.gradients - 1) < 1e-9
        for row, g in zip(fixed, self.centrings, strict=True):
            # A smoothed median can rest almost wholly on one taxon without being fixed to it.
            row &= not isinstance(g, SeparableCentring) or np.isinf(g.gamma)
        return (fixed & (np.abs(self.estimates) < 1e-9)).sum(axis=0) > 0

    @property
    def flags(self) -> np.ndarray:
        """Each taxon's flag, before any test is run."""
        return np.where(self._is_reference, "reference", self._absences).astype(object)

    @cached_property
    def _covariances(self) -> Array:
        sandwich = self.fit.sandwich
        covariance = sandwich.by_taxon if self.df == 1 else sandwich.floored
        return covariance(self.hypothesis.A, self.gradients)

    @cached_property
    def se(self) -> Array:
        """The standard errors (J,) of a single contrast."""
        return np.where(self._is_reference, 0, np.sqrt(np.maximum(self._covariances[:, 0, 0], 0)))

    def wald_columns(self, alpha: float = 0.05) -> dict[str, np.ndarray]:
        """Return the columns of a Wald test of every taxon."""
        fit = self.fit
        # The Poisson variance in a design without weights, to tell rounding error from a variance.
        unit = np.linalg.qr(fit.study.design.matrix).R
        scale = np.linalg.norm(np.linalg.solve(unit.T, self.hypothesis.A.T), axis=0)
        values, vectors = np.linalg.eigh(np.nan_to_num(self._covariances) / scale / scale[:, None])
        usable = values[:, 0] * fit.estimate.Ya.mean(axis=0) > 1e-14
        usable &= (values[:, 0] > 1e-14 * values[:, -1]) & ~self._is_reference
        along = np.einsum("jab,ja->jb", vectors, (self.estimates.T - self.hypothesis.value) / scale)
        statistic = (along**2 / np.where(usable[:, None], values, np.nan)).sum(axis=1)
        flags = self.flags
        flags[~usable & ~np.isin(flags, NO_PVALUE)] = "no_variance"
        blank = np.full(len(flags), np.nan)
        estimate, se = (self.estimates[0], self.se) if self.df == 1 else (blank, blank)
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - normal_quantile(alpha) * se,
            "upper": estimate + normal_quantile(alpha) * se,
            "statistic": statistic,
            "df": np.full(len(flags), self.df),
            "pvalue": self._pvalues(statistic, flags),
            "qvalue": blank,
            "prevalence": fit.study.prevalence,
            "flag": flags,
        }

    def wald_table(self, taxa: Indices) -> pd.DataFrame:
        """Return Wald tests of the listed taxa, without q-values."""
        columns = {name: values[taxa] for name, values in self.wald_columns().items()}
        return pd.DataFrame(columns, index=self.fit.study.taxa[taxa].rename("taxon"))

    def score_table(
        self, taxa: Indices, solver: str, n_jobs: int | None, progress: bool | None
    ) -> pd.DataFrame:
        """Return score tests of the listed taxa, without q-values."""
        require_choice("solver", solver, SOLVERS)
        tested = ~self._is_reference[taxa]
        scores = np.tile([np.nan, 0.0], (len(taxa), 1))
        test = partial(self._tester(solver).test, value=self.hypothesis.value)
        found = run_all(
            test, taxa[tested].tolist(), n_jobs=n_jobs, progress=progress, description="Score tests"
        )
        scores[tested] = np.reshape(found, (-1, 2))
        converged = ~np.isnan(scores[:, 1])
        flags = np.where(converged, self.flags[taxa], "not_converged").astype(object)
        return self.wald_table(taxa).assign(
            statistic=scores[:, 0],
            pvalue=self._pvalues(scores[:, 0], flags),
            flag=flags,
            converged=converged,
            loglike_drop=scores[:, 1],
        )

    def score_intervals(
        self, taxa: Indices, alpha: float, n_jobs: int | None, progress: bool | None
    ) -> pd.DataFrame:
        """Invert the score test of a single contrast."""
        flags, labels = self.flags[taxa], self.fit.study.taxa[taxa].rename("taxon")
        ends = np.zeros((len(taxa), 2))
        ends[flags == "zero_comparison"] = -np.inf, np.inf
        tested = ~np.isin(flags, NO_PVALUE)
        invert = partial(score_interval, self._tester("newton"), normal_quantile(alpha) ** 2)
        starts = [(j, self.estimates[0, j], self.se[j]) for j in taxa[tested].tolist()]
        found = run_all(
            invert, starts, n_jobs=n_jobs, progress=progress, description="Score intervals"
        )
        ends[tested] = np.reshape(found, (-1, 2))
        warn_of_failures(labels[np.isnan(ends).any(axis=1)], "an end of the interval is NaN")
        return pd.DataFrame(ends, index=labels, columns=["lower", "upper"])

    def _tester(self, solver: str) -> ScoreTester:
        if any(isinstance(constraint, StoredCustom) for constraint in self.constraints):
            raise StoredCustom.refusal()
        study, found = self.fit.study, self.fit.estimate
        A, X = self.hypothesis.A, study.design.matrix
        with np.errstate(all="ignore"):
            problem = NullProblem(X, found.Ya, found.B, A, self.centrings, study.clusters)
        return ScoreTester(problem, solver)

    def _pvalues(self, statistic: Array, flags: np.ndarray) -> Array:
        return np.where(np.isin(flags, NO_PVALUE), np.nan, special.chdtrc(self.df, statistic))

    def require_enough_units(self) -> None:
        """Refuse a test whose robust covariance cannot have full rank."""
        study = self.fit.study
        if study.units <= self.df:
            raise InputError(
                f"A joint test of {self.df} coefficients needs at least {self.df + 1} clusters, "
                f"and there are {study.units}: with fewer, their robust covariance is singular. "
                "Test single contrasts instead."
            )

    def cautions(self, score: bool) -> list[str]:
        """List what makes this test doubtful for every taxon."""
        study, label = self.fit.study, self.hypothesis.label
        units = count_of(study.units, study.unit_name)
        floor = float(special.chdtrc(self.df, largest_statistic(study.units)))
        clusters = np.arange(study.units) if study.clusters is None else study.clusters
        found = []
        if score and floor >= 0.05:
            found.append(
                f"With only {units}, no p-value can reach 0.05: the smallest possible is "
                f"{floor:.2g}. A test that does not reject says nothing here."
            )
        elif score and study.units < FEW_UNITS_FOR_SCORE:
            found.append(
                f"With only {units}, the p-values are rough. None can be below {floor:.2g}, and "
                "few can reach 0.05."
            )
        elif not score and study.units < FEW_UNITS_FOR_WALD:
            found.append(
                f"With only {units}, Wald p-values are far too small and Wald intervals far too "
                "narrow. Use score_test and score_conf_int."
            )
        if self.comparison.fewest_units(clusters) == 1:
            found.append(
                f"One side of the comparison {label!r} has a single {study.unit_name}, so its "
                "variability cannot be estimated, and standard errors are too small."
            )
        for g, b in zip(self.centrings, self.estimates, strict=True):
            if not isinstance(g, SeparableCentring):
                continue
            members = np.arange(len(b))[g.members]
            if np.isinf(g.gamma) and len(members) < len(b):
                if len(absent := members[self._absences[members] != ""]):
                    found.append(
                        f"The reference includes {examples(study.taxa[absent])}, absent from a "
                        f"side of the comparison {label!r}, so the penalty shifts every estimate. "
                        "Choose a reference that is seen in all groups."
                    )
            elif np.isfinite(g.gamma) and self._unit_hides_gamma(b[members], g.gamma):
                found.append(
                    f"The coefficients of {label!r} are far smaller than gamma = {g.gamma:g}, so "
                    "the smoothed median acts as a mean. Use a larger unit for the covariate, "
                    "such as decades or standard deviations, or a smaller gamma."
                )
        return list(dict.fromkeys(found))

    def _unit_hides_gamma(self, b: Array, gamma: float) -> bool:
        design = self.fit.study.design
        spread = design.matrix[:, self.hypothesis.A.any(axis=0)].std(axis=0).max()
        return bool(spread > 2 and np.quantile(np.abs(b), 0.9) < gamma / 5)


def warn_of_failures(taxa: pd.Index, consequence: str) -> None:
    """Warn once about all the taxa whose null fit failed."""
    if len(taxa):
        warn(
            f"The null fit did not converge for {count_of(len(taxa), 'taxon')}, so "
            f"{consequence}: {examples(taxa)}.",
            ConvergenceWarning,
        )
