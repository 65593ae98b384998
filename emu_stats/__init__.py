"""Differential abundance: fold changes in true abundance, with robust score tests."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .constraints import Custom, Mean, Reference, SmoothedMedian
    from .exceptions import DataWarning, InputError
    from .model import EmuModel, load
    from .power import simulate_power
    from .readers.files import read_counts, read_samples
    from .results import EmuResults
    from .sensitivity import compare_fits
    from .simulation import simulate_study
    from .taxon_tests import TaxonTests

__all__ = [
    "Custom",
    "DataWarning",
    "EmuModel",
    "EmuResults",
    "InputError",
    "Mean",
    "Reference",
    "SmoothedMedian",
    "TaxonTests",
    "compare_fits",
    "load",
    "read_counts",
    "read_samples",
    "simulate_power",
    "simulate_study",
]

# Names load on first use, so that worker processes import only NumPy and the core.
_MODULES = {
    "constraints": ("Custom", "Mean", "Reference", "SmoothedMedian"),
    "exceptions": ("DataWarning", "InputError"),
    "model": ("EmuModel", "load"),
    "power": ("simulate_power",),
    "readers.files": ("read_counts", "read_samples"),
    "results": ("EmuResults",),
    "sensitivity": ("compare_fits",),
    "simulation": ("simulate_study",),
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
