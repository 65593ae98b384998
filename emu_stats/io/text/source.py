"""A file's bytes: unpacked within a size limit, and decoded."""

import bz2
import copy
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from typing import Any, NamedTuple

import charset_normalizer

from ...errors import InputError, warn
from ...memory import require_memory

MAX_BYTES = 2**30
# By default that allows a million objects of R, five million rows or texts, and 134 million cells.
# A taxonomy of half a million sequences, or a long table of five million counts, fits.
BYTES_FOR_EACH = {"objects": 1024, "rows": 200, "texts": 200, "cells": 8}

_PACKINGS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_ZSTD = b"\x28\xb5\x2f\xfd"


class Limits(NamedTuple):
    """How much a file may hold. Raising ``max_bytes`` raises every limit in proportion."""

    max_bytes: int

    def check(self, kind: str, count: int) -> None:
        """Refuse more than the limit of some ``kind``: bytes, or one of `BYTES_FOR_EACH`."""
        limit = self.max_bytes
        limit = limit if kind == "bytes" else max(limit, MAX_BYTES) // BYTES_FOR_EACH[kind]
        if count > limit:
            raise InputError(
                f"Unpacked, it exceeds the size limit of {limit:,} {kind}. If that is expected, "
                f"raise max_bytes."
            )


def require_room(size: float) -> None:
    """Refuse content that would take more memory than there is."""
    require_memory(size, "Reading it", "Split the file, or use a machine with more memory.")


def read_bytes(path: str | os.PathLike[str], limits: Limits) -> bytes:
    """Return a file's content, without its layer of gzip, bzip2 or xz if it has one."""
    with open(os.path.expanduser(path), "rb") as raw:
        start = raw.peek(10)
        if start.startswith(_ZSTD):
            raise InputError(
                "It is compressed with zstd, which is not read here. Unpack it with 'zstd -d', or "
                "in R save it with compress = 'gzip'."
            )
        kind = next((name for name, (mark, _) in _PACKINGS.items() if re.match(mark, start)), None)
        stream = raw if kind is None else _PACKINGS[kind][1](raw)
        content = io.BytesIO()
        try:
            while piece := stream.read(2**24):
                limits.check("bytes", content.tell() + len(piece))
                content.write(piece)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            if kind is None:
                raise
            raise InputError(f"The {kind} data are truncated or damaged ({error}).") from error
    return content.getvalue()


def open_zip(content: bytes, limits: Limits) -> zipfile.ZipFile:
    """Open an archive whose members fit the limit. None is read past its stated size."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check("bytes", sum(member.file_size for member in archive.infolist()))
    check_members(archive)
    return archive


def check_text(content: bytes, limits: Limits) -> None:
    """Refuse text with more rows or cells than the limits or the memory allow."""
    limits.check("rows", rows := max(content.count(b"\n"), content.count(b"\r")))
    limits.check("cells", cells := max(map(content.count, (b",", b"\t", b";"))))
    require_room(2 * len(content) + 250 * rows + 24 * cells)


def decode(content: bytes, encoding: str | None) -> str:
    """Decode as told, or else as UTF-8, UTF-16 or, with a warning, Windows-1252."""
    if encoding is None:
        best = charset_normalizer.from_bytes(
            content, cp_isolation=_ENCODINGS, threshold=1.0, preemptive_behaviour=False
        ).best()
        if best is None:
            raise InputError(
                "It is not UTF-8, UTF-16 or Windows-1252 text. Save it as UTF-8, or pass encoding=."
            )
        text = str(best)
        if best.encoding == "cp1252" and (word := re.search(r"\w*[^\x00-\x7f]\w*", text)):
            warn(
                f"The file is not UTF-8, and was read as Windows-1252, which gives {word[0]!r}. If "
                f"that looks wrong, pass encoding=, such as 'cp1250' or 'gbk'."
            )
    else:
        try:
            text = content.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            raise InputError(f"It cannot be read with encoding={encoding!r}: {error}.") from error
    if "\0" in text:
        raise InputError("It holds NUL bytes, so it is damaged or in no supported format.")
    return text.lstrip("\ufeff").rstrip("\x1a")


# zipfile unpacks the other methods without a limit.
_BOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def check_members(archive: zipfile.ZipFile) -> None:
    """Raise `zipfile.BadZipFile` if a member unpacks to more than it states."""
    for member in archive.infolist():
        if member.compress_type not in _BOUNDED:
            raise zipfile.BadZipFile(f"{member.filename} has an unusual compression")
        probe = copy.copy(member)
        probe.file_size += 1
        with archive.open(probe) as stream:
            size = sum(map(len, iter(lambda: stream.read(2**20), b"")))
        if size > member.file_size:
            raise zipfile.BadZipFile(f"{member.filename} is longer than it states")
