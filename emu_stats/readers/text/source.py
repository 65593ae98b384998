"""A file's bytes: unpacked within a size limit, and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from typing import Any, NamedTuple

from ...exceptions import Advice, InputError, option, warn
from ...runtime.archives import check_members
from ...runtime.memory import require_memory

MAX_BYTES = 2**30
# By default that allows a million objects of R, five million rows or texts, and 134 million cells.
# A taxonomy of half a million sequences, or a long table of five million counts, fits.
BYTES_FOR_EACH = {"objects": 1024, "rows": 200, "texts": 200, "cells": 8}

_PACKINGS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
_ZSTD = b"\x28\xb5\x2f\xfd"
_NOT_IN_1252 = b"[\x81\x8d\x8f\x90\x9d]"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Limits(NamedTuple):
    """How much a file may hold. Raising ``max_bytes`` raises every limit in proportion."""

    max_bytes: int

    def check(self, kind: str, count: int) -> None:
        """Refuse more than the limit of some ``kind``: bytes, or one of `BYTES_FOR_EACH`."""
        limit = self.max_bytes
        limit = limit if kind == "bytes" else max(limit, MAX_BYTES) // BYTES_FOR_EACH[kind]
        if count > limit:
            raise InputError(
                f"Unpacked, it exceeds the size limit of {limit:,} {kind}. "
                + Advice(
                    "If that is expected, raise max_bytes.", "Save the table alone, or split it."
                )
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
    """Decode as marked, as told, or as UTF-8; failing that, as Windows-1252 with a warning."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(content[:2000])
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if chosen or b"\0" in content:
            raise InputError(
                f"It is not {chosen or 'UTF-8'} text (byte {error.start}). If it is a text table, "
                "save it as UTF-8 or pass " + option("encoding") + "."
            ) from error
        if _is_not_western(content):
            raise InputError(
                "It is not UTF-8, but in a legacy encoding such as GBK, Big5, Shift JIS or "
                "Windows-1251. Save it as UTF-8, or pass " + option("encoding") + ", such as 'gbk'."
            ) from error
        if not content.decode("utf-8", "ignore").isascii():
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} is not UTF-8, though other parts are. Retype that line, or pass "
                + option("encoding")
                + " if the whole file has another one."
            ) from error
        text = content.decode("cp1252")
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
        warn(
            f"The file is not UTF-8, and was read as Windows-1252, which gives {word!r}. "
            "If that looks wrong, pass " + option("encoding") + ", such as 'cp1250'."
        )
    if "\0" in text:
        raise InputError("It holds NUL bytes, so it is damaged or in no supported format.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _is_not_western(content: bytes) -> bool:
    """Recognise whole words of high bytes, where Western text has an accent among plain letters."""
    if re.search(_NOT_IN_1252, content):
        return True
    start = content[:1_000_000]
    high = len(re.findall(rb"[\x80-\xff]", start))
    valid = len(re.findall(r"[^\0-\x7f]", start.decode("utf-8", "ignore")))
    # The second byte of Big5 and Shift JIS can be a plain letter.
    words = re.findall(
        rb"(?:[\x81-\xfe][\x40-\xfe]){3,}|(?<![A-Za-z\x80-\xff])(?:[\x80-\xff]{2,}|(?:[\x81-\xfe][\x40-\xfe])+)(?![a-z])",
        start,
    )
    in_words = sum(byte > 127 for word in words for byte in word)
    return (
        2 * in_words > high
        and 2.5 * valid < high
        and not re.search(rb"\xb0[CF]|\xb5[glLmM]", start)
    )


def _unmarked_utf16(start: bytes) -> str | None:
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes) and start.count(0) < 0.55 * len(start):
            return name
    return None
