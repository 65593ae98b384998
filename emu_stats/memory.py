"""Refuse work that will not fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

from .errors import InputError

_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Anything smaller is not worth asking the operating system about.
_ALWAYS_FITS = 50e6


class TooLargeError(InputError, MemoryError):
    """A request that needs more memory than there is."""


def available_bytes() -> int:
    """Return the free memory, or what a container, a batch job or ulimit leaves of it."""
    process = psutil.Process()
    used = process.memory_info()
    room = [int(psutil.virtual_memory().available), *_cgroup_room(used.rss)]
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        room.append(cap - used.vms)
    return max(0, min(room))


def _cgroup_room(own: int) -> Iterator[int]:
    """Yield what is left in this process's cgroup and its ancestors; SLURM limits the job's."""
    groups = ["/"]
    with suppress(OSError):
        entries = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
        groups += [path for _, kind, path in entries if not kind or "memory" in kind.split(",")]
    for group in map(PurePosixPath, groups):
        for folder in (str(each).lstrip("/") for each in (group, *group.parents)):
            for place, limit, usage in (
                (_CGROUP_ROOT / folder, "memory.max", "memory.current"),
                (
                    _CGROUP_ROOT / "memory" / folder,
                    "memory.limit_in_bytes",
                    "memory.usage_in_bytes",
                ),
            ):
                with suppress(OSError, ValueError):
                    yield int((place / limit).read_text()) - max(own, _in_use(place, usage))


def _in_use(place: Path, usage: str) -> int:
    """Return what all of a cgroup's processes hold, less the files that the kernel can drop."""
    used, stats = 0, {}
    with suppress(OSError, ValueError):
        used = int((place / usage).read_text())
        stats = dict(line.split() for line in (place / "memory.stat").read_text().splitlines())
    prefix = "total_" if "total_inactive_file" in stats else ""
    return used - sum(int(stats.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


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


def reuse_freed_memory() -> None:
    """Stop glibc from handing each freed temporary back to the system, to fault it in again.

    That takes a tenth of a test's time. glibc keeps freed blocks up to the size of the largest that
    it has seen freed, within 32 MiB, so one untouched array is enough. Other systems ignore it.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
