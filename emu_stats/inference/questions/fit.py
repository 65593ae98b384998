"""A study with its estimate, before any constraint is chosen."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ...core.algebra.arrays import Array, Mask
from ...core.algebra.sandwich import Sandwich
from ...core.fit.deletion import Deletions
from ...core.fit.full_model import SOLVERS, Estimate, estimate
from ...core.fit.jackknife import THREAD_BYTES, Jackknife
from ...exceptions import Advice, InputError, examples, require_choice, warn
from ...inputs.study import Study
from ...runtime.memory import reuse_freed_memory
from ...runtime.workers import mapper, progress_bar

# Every name of a covariance, statsmodels' among them, with the one that a fit reports.
COV_TYPES = {
    "robust": "robust",
    "HC0": "robust",
    "cluster": "cluster",
    "HC3": "HC3",
    "cluster-crv3": "HC3",
    "cluster-jk": "HC3",
    "naive": "naive",
    "nonrobust": "naive",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """A study with its uncentred estimate. Results under all constraints share one."""

    study: Study
    estimate: Estimate
    penalize: bool
    cov_type: str
    method: str

    @cached_property
    def sandwich(self) -> Sandwich:
        """The paper's covariance of any contrast, or the model-based one."""
        study, found = self.study, self.estimate
        return Sandwich(study.design.matrix, found.Ya, found.B, study.clusters, self.robust)

    @property
    def robust(self) -> bool:
        """Whether the covariance allows for more noise than counting gives."""
        return self.cov_type != "naive"

    @property
    def jackknifed(self) -> bool:
        """Whether the covariance is the jackknife's."""
        return self.cov_type == "HC3"

    @cached_property
    def deletions(self) -> Deletions:
        """The means to refit each taxon without each unit.

        Without a unit an unpenalized estimate is often infinite, so a jackknife always penalizes.
        """
        study, penalize = self.study, self.penalize or self.jackknifed
        return Deletions(study.design.matrix, study.counts, self.estimate, penalize, study.unit_of)

    @cached_property
    def jackknife(self) -> Jackknife:
        """How every coefficient moves without each unit."""
        reuse_freed_memory()
        in_threads = mapper(None, THREAD_BYTES)
        with progress_bar(len(self.study.taxa), None, "Jackknife") as bar:

            def run(work: Callable[[slice], Any], count: int, elements_each: int) -> list[Any]:
                def counted(taxa: slice) -> None:
                    work(taxa)
                    bar.update(taxa.stop - taxa.start)

                return in_threads(counted, count, elements_each)

            return Jackknife(self.sandwich, self.deletions, run)

    @cached_property
    def present(self) -> Mask:
        """Where each taxon was seen, (n, J)."""
        return self.study.counts > 0

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the data, the same on every machine."""
        study = self.study
        clusters = None if study.clusters is None else study.clusters.tolist()
        digest = hashlib.sha256(repr((study.taxa.tolist(), clusters, self.penalize)).encode())
        for values in (study.counts, study.design.matrix):
            digest.update(values.astype("<f4", order="C").data)
        return digest.hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached values, which are large."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def fit_study(
    study: Study,
    penalize: bool,
    cov_type: str,
    method: str,
    start: Any = None,
    maxiter: int | None = None,
    tol: float = 1e-7,
) -> Fit:
    """Check the options of `EmuModel.fit`, run the solver, and warn if it did not converge."""
    cov_type = checked_cov_type(cov_type)
    require_choice("method", method, SOLVERS)
    if not tol > 0 or (maxiter is not None and maxiter < 0):
        raise InputError("tol must be positive, and maxiter cannot be negative.")
    found = estimate(
        study.design.matrix,
        study.counts,
        penalize=bool(penalize),
        method=method,
        start=None if start is None else _start_values(study, start),
        tol=tol,
        maxiter=maxiter,
    )
    if found.diverging.any():
        warn(
            "The unpenalized fit did not converge. Under separation these taxa have infinite "
            f"estimates: {examples(study.taxa[found.diverging], 20)}. Use penalize=True.",
            ConvergenceWarning,
        )
    elif not found.converged:
        warn(
            f"The fit did not converge in {found.iterations} rounds, so do not rely on it. "
            + Advice("Raise maxiter, or look", "Look")
            + " for outlying covariates and nearly aliased columns.",
            ConvergenceWarning,
        )
    return Fit(study, found, bool(penalize), cov_type, method)


def warn_of_essential_units(fit: Fit) -> None:
    """Name the coefficients that have no jackknife error."""
    if not fit.jackknifed:
        return
    study, names = fit.study, fit.study.design.columns
    needs = [fit.deletions.essential_units(a[None]) for a in np.eye(len(names))]
    if blank := [name for name, units in zip(names, needs, strict=True) if units]:
        units = study.unit_labels[sorted({unit for units in needs for unit in units})]
        warn(
            f"The jackknife gives no standard error for {examples(blank, 3)}, which cannot be "
            f"estimated without the {study.unit_name} {examples(units, 3)}. Other coefficients and "
            "contrasts are not affected."
        )


def checked_cov_type(cov_type: str) -> str:
    """Return the name under which a fit reports a covariance."""
    require_choice("cov_type", cov_type, COV_TYPES)
    return COV_TYPES[cov_type]


def unfitted(study: Study) -> Fit:
    """Return a study with no estimate, for a test that makes its own."""
    B = np.zeros((len(study.design.columns), len(study.taxa)))
    none = Estimate(B=B, Ya=study.counts, converged=True, iterations=0, diverging=B[0] > 0)
    return Fit(study, none, True, "robust", "newton")


def with_cov_kwds(study: Study, cov_type: str, cov_kwds: Any) -> Study:
    """Take clusters as statsmodels does, from ``cov_kwds={"groups": ...}``."""
    options = dict(cov_kwds or {})
    takes_groups = checked_cov_type(cov_type) in ("cluster", "HC3")
    if options and (not takes_groups or set(options) != {"groups"}):
        raise InputError(
            "cov_kwds takes only 'groups', with cov_type='cluster' or 'HC3', and has "
            f"{examples(options)} with cov_type={cov_type!r}."
        )
    if not options:
        if cov_type.startswith("cluster") and study.clusters is None:
            raise InputError(
                f"cov_type={cov_type!r} needs "
                + Advice("cov_kwds={'groups': ...}, or groups=.", "--groups.")
            )
        return study
    groups = study.per_sample(options["groups"], "groups")
    if groups.isna().any():
        raise InputError(
            f"groups is missing for the samples {examples(study.samples[groups.isna()])}. Pass "
            "groups= to the model instead, which drops them."
        )
    clustered = study.clustered(groups)
    if study.clusters is not None and not np.array_equal(study.clusters, clustered.unit_of):
        raise InputError("The model has groups=, and cov_kwds has other ones. Give them once.")
    return clustered


def _start_values(study: Study, start: Any) -> Array:
    if isinstance(start, pd.DataFrame):
        start = start.reindex(index=study.design.columns, columns=study.taxa)
    values, shape = np.asarray(start, dtype=float), (len(study.design.columns), len(study.taxa))
    if values.shape != shape or not np.isfinite(values).all():
        raise InputError(f"start_params must be finite, design columns by taxa: {shape}.")
    return values
