"""Write a file so that readers see all of it or none of it."""

import io
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError


def _descriptor(path: Path) -> int | None:
    """Return the open file that a path such as ``/dev/stdout`` stands for, through any links."""
    for _ in range(40):
        path = path.parent.resolve() / path.name
        if found := re.fullmatch(rf"/(?:dev|proc/{os.getpid()})/fd/(\d+)", path.as_posix()):
            return int(found[1])
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces ``path`` once it is complete."""
    target = Path(path).expanduser()
    if (descriptor := _descriptor(target)) is not None:
        # The shell opened it, perhaps to append, and opening it again would start it afresh.
        yield (buffer := io.BytesIO())
        sys.stdout.flush()
        with open(descriptor, "wb", closefd=False) as stream:
            stream.write(buffer.getvalue())
        return
    if target.exists() and not target.is_file():
        # Replacing a pipe or a device would destroy it.
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {os.fspath(path)!r} does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        mode = target.stat().st_mode & 0o777 if target.exists() else 0o666
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            # Some network shares refuse chmod. The file is then no more open than the old one.
            with suppress(OSError):
                shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def require_no_input(
    path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]]
) -> None:
    """Refuse to write over a file that the analysis read."""
    target = os.path.expanduser(path)
    if os.path.exists(target) and any(
        os.path.exists(k) and os.path.samefile(k, target) for k in inputs
    ):
        raise InputError(
            f"Writing would overwrite the input {os.fspath(path)!r}. Choose another name."
        )
