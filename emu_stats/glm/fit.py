"""A study with its estimate, before any constraint is chosen."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..arrays import Array
from ..errors import InputError, examples, require_choice, warn
from ..memory import reuse_freed_memory
from ..parallel import mapper, progress_bar
from ..study.limits import detection_limits, least_kept, with_level_limits
from ..study.study import Study
from ..study.subjects import subject_columns
from .irls import SOLVERS, Estimate, estimate
from .jackknife import THREAD_BYTES, Deletions, Jackknife
from .sandwich import Sandwich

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
    # The counts that were fitted, if they are not the study's because it has detection limits.
    levelled: Array | None = None

    @property
    def counts(self) -> Array:
        """The counts (n, J) that were fitted."""
        return self.study.counts if self.levelled is None else self.levelled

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

    def under(self, study: Study, cov_type: str) -> "Fit":
        """Return the same estimate with other clusters or another covariance."""
        # The paper's covariances take only the clusters that the user gave.
        study = study if cov_type == "HC3" else study.unclustered
        if study is self.study and cov_type == self.cov_type:
            return self
        return replace(self, study=study, cov_type=cov_type)

    @cached_property
    def with_sandwich(self) -> "Fit":
        """The same with the paper's robust errors, for work that need not pay for the jackknife."""
        if self.robust and not self.jackknifed:
            return self
        return replace(self, cov_type="robust")

    @cached_property
    def unclustered(self) -> "Fit":
        """The same without any clusters that the user did not give."""
        return self.under(self.study.unclustered, self.cov_type)

    @cached_property
    def deletions(self) -> Deletions:
        """The means to refit each taxon without each unit.

        Without a unit an unpenalized estimate is often infinite, so a jackknife always penalizes.
        """
        study, penalize = self.study, self.penalize or self.jackknifed
        return Deletions(study.design.matrix, self.counts, self.estimate, penalize, study.unit_of)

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

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached values, which are large."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def fit_study(
    study: Study,
    penalize: bool = True,
    cov_type: str = "HC3",
    method: str = "newton",
    start: Any = None,
    maxiter: int | None = None,
    tol: float = 1e-7,
) -> Fit:
    """Check the options of `EmuModel.fit`, run the solver, and warn if it did not converge."""
    cov_type = checked_cov_type(cov_type)
    require_choice("method", method, SOLVERS)
    if not tol > 0 or (maxiter is not None and maxiter < 0):
        raise InputError("tol must be positive, and maxiter cannot be negative.")
    levelled = levelled_counts(study)
    found = estimate(
        study.design.matrix,
        study.counts if levelled is None else levelled,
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
            f"The fit did not converge in {found.iterations} rounds, so it gives no p-values. "
            f"Raise maxiter, or look for outlying covariates and nearly aliased columns.",
            ConvergenceWarning,
        )
    return Fit(study, found, bool(penalize), cov_type, method, levelled).under(study, cov_type)


def levelled_counts(study: Study) -> Array | None:
    """Return the counts with level detection limits, if depth would otherwise pass for a change."""
    # Whoever accepts the scale wants the values as they stand.
    if study.accepted & {"limits", "scale"}:
        return None
    Y, X = study.counts, study.design.matrix
    if (limits := detection_limits(Y, least_kept(Y[:, study.lowest]))) is None:
        return None
    levelled = with_level_limits(Y, limits, study.totals, X, subject_columns(study))
    return None if levelled is Y else levelled


def checked_cov_type(cov_type: str) -> str:
    """Return the name under which a fit reports a covariance."""
    require_choice("cov_type", cov_type, COV_TYPES)
    return COV_TYPES[cov_type]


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
        if cov_type.startswith("cluster") and study.unclustered.clusters is None:
            raise InputError(f"cov_type={cov_type!r} needs cov_kwds={{'groups': ...}}, or groups=.")
        return study
    groups = study.per_sample(options["groups"], "groups")
    if groups.isna().any():
        raise InputError(
            f"groups is missing for the samples {examples(study.samples[groups.isna()])}. Pass "
            "groups= to the model instead, which drops them."
        )
    clustered = study.clustered(groups)
    given = study.unclustered.clusters
    if given is not None and not np.array_equal(given, clustered.unit_of):
        raise InputError("The model has groups=, and cov_kwds has other ones. Give them once.")
    return clustered


def _start_values(study: Study, start: Any) -> Array:
    if isinstance(start, pd.DataFrame):
        start = start.reindex(index=study.design.columns, columns=study.taxa)
    values, shape = np.asarray(start, dtype=float), (len(study.design.columns), len(study.taxa))
    if values.shape != shape or not np.isfinite(values).all():
        raise InputError(f"start_params must be finite, design columns by taxa: {shape}.")
    return values
