"""Refuse work that will not fit in memory, before it starts."""

from pathlib import Path

import psutil

from ..exceptions import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Anything smaller is not worth asking the operating system about.
_ALWAYS_FITS = 50e6


class TooLargeError(InputError, MemoryError):
    """A request that needs more memory than there is."""


def available_bytes() -> int:
    """Return the free memory, or a container's limit if that is lower."""
    free = int(psutil.virtual_memory().available)
    for path in _CGROUP_LIMITS:
        try:
            free = min(free, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return free


def require_memory(needed: float, what: str, advice: str, ceiling: float = float("inf")) -> None:
    """Raise `TooLargeError` unless ``needed`` bytes are available and within ``ceiling``."""
    if needed > _ALWAYS_FITS and needed > (limit := min(available_bytes(), ceiling)):
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and the limit here is {limit / 1e9:,.1f} GB. {advice}"
        )


def require_memory_for_fit(samples: int, taxa: int, columns: int = 1) -> None:
    """Check that the fit and its covariance fit, from the sizes of their arrays."""
    cells, schur = samples * taxa, min(samples, columns * taxa)
    elements = (2 * columns + 8) * cells + 5 * schur**2 + 6 * columns**2 * taxa
    require_memory(
        8 * (elements + samples * columns**2),
        f"A model of {samples:,} samples and {taxa:,} taxa",
        "Sum the taxa to a higher rank, drop the rarest ones, use fewer design columns, "
        "or move to a machine with more memory.",
    )
