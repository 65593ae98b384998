"""Differential abundance: fold changes in true abundance, with tests that hold on real tables."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .abundance import differential_abundance
    from .errors import DataWarning, InputError
    from .fit_comparison import compare_fits
    from .hypotheses.constraints import Custom, Mean, Reference, SmoothedMedian
    from .io.files import aggregate_taxa, read_counts, read_samples, read_taxonomy
    from .model import EmuModel, load
    from .planning.power import simulate_power
    from .planning.simulation import example_study, simulate_study
    from .postestimation import Calibration, Influence, Prediction
    from .results import EmuResults
    from .taxon_tests import TaxonTests

__all__ = [
    "Calibration", "Custom", "DataWarning", "EmuModel", "EmuResults", "Influence", "InputError",
    "Mean", "Prediction", "Reference", "SmoothedMedian", "TaxonTests", "aggregate_taxa",
    "compare_fits", "differential_abundance", "example_study", "load", "read_counts",
    "read_samples", "read_taxonomy", "simulate_power", "simulate_study",
]  # fmt: skip

# Names load on first use, so that worker processes import only NumPy and the core.
_MODULES = {
    "hypotheses.constraints": ("Custom", "Mean", "Reference", "SmoothedMedian"),
    "abundance": ("differential_abundance",),
    "postestimation": ("Calibration", "Influence", "Prediction"),
    "errors": ("DataWarning", "InputError"),
    "model": ("EmuModel", "load"),
    "planning.power": ("simulate_power",),
    "io.files": ("aggregate_taxa", "read_counts", "read_samples", "read_taxonomy"),
    "results": ("EmuResults",),
    "fit_comparison": ("compare_fits",),
    "planning.simulation": ("example_study", "simulate_study"),
    "taxon_tests": ("TaxonTests",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f".{module}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
