"""What a fit holds before any constraint is chosen."""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from .core.arrays import Mask
from .core.estimate import Estimate
from .core.sandwich import Sandwich
from .inputs.study import Study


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
        """The covariance of any contrast."""
        study, found, robust = self.study, self.estimate, self.cov_type == "robust"
        return Sandwich(study.design.matrix, found.Ya, found.B, study.clusters, robust)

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
