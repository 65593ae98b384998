"""R's vectors, matrices and data frames as their NumPy and pandas counterparts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...exceptions import InputError
from ..text.source import check_size
from .r_stream import MISSING_INTEGER, Node

_NOTHING = Node("NULL")
_VECTORS = ("logical", "integer", "double", "character")
# Marks a frame whose row names R holds as integers, which may be numbers that a subset left.
NUMBERED_ROWS = "emu_stats numbered rows"
# Lists the columns that do not hold one plain value for each row.
SKIPPED_COLUMNS = "emu_stats skipped columns"


def part(node: Node, *path: str) -> Node:
    """Follow attributes or S4 slots, to a NULL if one is absent."""
    for name in path:
        node = node.attributes.get(name, _NOTHING)
    return node


def classes(node: Node) -> list[str]:
    """Return an object's classes."""
    return names_in(part(node, "class")) or []


def items(node: Node) -> dict[str, Node]:
    """Return the parts of a list by name, or as ``[[1]]`` where they have none."""
    listed = _unwrapped(node).value if _unwrapped(node).kind == "list" else []
    names = _unwrapped(part(node, "names"))
    given = _strings(names) if names.kind in ("character", "compact") else [None] * len(listed)
    found: dict[str, Node] = {}
    for k, (name, each) in enumerate(zip(given, listed, strict=False), 1):
        found[name if isinstance(name, str) and name not in ("", *found) else f"[[{k}]]"] = each
    return found


def names_in(node: Node) -> list[str] | None:
    """Return a vector of names, or None for a NULL."""
    return None if _kind(node) not in _VECTORS else [str(name) for name in _values(node)]


def is_table(node: Node) -> bool:
    """Recognise a matrix or a data frame, of base R, Matrix or Bioconductor."""
    slots = set(node.attributes)
    if {"Dim", "x"} <= slots:
        return any(name[:2] == "dg" for name in classes(node))
    if {"listData", "nrows"} <= slots or (_kind(node) == "list" and "row.names" in slots):
        return True
    return _kind(node) in _VECTORS[1:] and "dim" in slots and len(_values(part(node, "dim"))) == 2


def frame_of(node: Node, max_bytes: int) -> pd.DataFrame:
    """Convert a table. An axis that R did not name keeps pandas' default numbers."""
    if "listData" in node.attributes:
        length = _values(part(node, "nrows"))[0]
        return _data_frame(
            part(node, "listData"), names_in(part(node, "rownames")), length, max_bytes
        )
    if _kind(node) == "list":
        rows = part(node, "row.names")
        # Row names 1 to n are stored as NA and n, negative if R made them up.
        if rows.kind == "integer" and len(rows.value) == 2 and rows.value[0] == MISSING_INTEGER:
            check_size(8 * (length := abs(int(rows.value[1]))), max_bytes)
            labels = [str(k + 1) for k in range(length)] if rows.value[1] > 0 else None
        else:
            length = len(labels := names_in(rows) or [])
        frame = _data_frame(node, labels, length, max_bytes)
        frame.attrs[NUMBERED_ROWS] = labels is not None and _kind(rows) == "integer"
        return frame
    dim, dimnames = ("Dim", "Dimnames") if "Dim" in node.attributes else ("dim", "dimnames")
    shape = tuple(map(int, _values(part(node, dim))))
    check_size(8 * shape[0] * shape[1], max_bytes)
    values = _matrix(node, shape) if dim == "Dim" else _values(node).reshape(shape, order="F")
    return pd.DataFrame(values, *map(names_in, items(part(node, dimnames)).values()))


def _matrix(node: Node, shape: tuple[int, ...]) -> Any:
    """Fill in one of Matrix's general matrices: by column, by row, as triplets, or dense."""
    x, i, j, p = (_values(node.attributes[k]) if k in node.attributes else None for k in "xijp")
    if p is None and i is None:
        return x.reshape(shape, order="F")  # type: ignore[union-attr]
    if p is None:
        return sparse.coo_array((x, (i, j)), shape).toarray()
    packed = sparse.csr_array((x, j, p), shape) if i is None else sparse.csc_array((x, i, p), shape)
    packed.check_format()
    return packed.toarray()


def _data_frame(node: Node, rows: list[str] | None, length: int, max_bytes: int) -> pd.DataFrame:
    check_size(8 * length, max_bytes)
    columns, skipped = [], []
    names = _strings(_unwrapped(part(node, "names"))) if "names" in node.attributes else []
    for name, each in zip(names, items(node).values(), strict=False):
        if is_table(each):
            inner = frame_of(each, max_bytes)
            # A matrix of one column is what scale() leaves.
            suffixes = [k + 1 if isinstance(k, int) else k for k in inner.columns]
            titles = [name] if len(suffixes) == 1 else [f"{name}.{k}" for k in suffixes]
            columns += [(title, inner.iloc[:, k].array) for k, title in enumerate(titles)]
        elif (values := _column(each)) is None:
            skipped.append(name)
        else:
            columns.append((name, values))
    frame = pd.DataFrame(
        {k: values for k, (_, values) in enumerate(columns)}, pd.RangeIndex(length)
    )
    frame = frame.set_axis([name for name, _ in columns], axis=1)
    frame.attrs[SKIPPED_COLUMNS] = skipped
    return frame if rows is None else frame.set_axis(rows)


def _column(node: Node) -> Any:
    kinds = classes(node)
    if "Rle" in kinds:
        runs = _values(part(node, "lengths"))
        return _column(part(node, "values")).repeat(runs)
    if _kind(node) not in _VECTORS or len(names_in(part(node, "dim")) or ()) > 1:
        return None
    values = _values(node)
    if "factor" in kinds:
        levels = _values(part(node, "levels"))
        labels = [None if np.isnan(code) else levels[int(code) - 1] for code in values]
        return pd.Categorical(labels, [k for k in levels if k is not None], "ordered" in kinds)
    if "Date" in kinds or "POSIXct" in kinds:
        return pd.to_datetime(values, unit="D" if "Date" in kinds else "s")
    return values


def _unwrapped(node: Node) -> Node:
    while node.kind == "compact" and node.value[0].startswith("wrap_"):
        node = node.value[1].value[0]
    return node


def _kind(node: Node) -> str:
    if (node := _unwrapped(node)).kind != "compact":
        return node.kind
    known = {
        "compact_intseq": "integer",
        "compact_realseq": "double",
        "deferred_string": "character",
    }
    return known.get(node.value[0], "other")


def _values(node: Node) -> Any:
    """Return a vector, with NaN or None where R has NA."""
    kind, inner = _kind(node), _unwrapped(node)
    if kind == "character":
        cells = _strings(inner)
        for cell in (cell for cell in cells if isinstance(cell, bytes)):
            raise InputError(
                f"The text {cell!r} is in an unknown encoding. In R, convert it with enc2utf8."
            )
        return np.array(cells, dtype=object)
    if inner.kind == "compact":
        length, start, step = inner.value[1].value
        return (start + step * np.arange(length)).astype(int if kind == "integer" else float)
    if kind == "double" and "integer64" not in classes(node):
        return inner.value.astype(float)
    # bit64 keeps its integers in the bytes of doubles.
    whole = inner.value.astype(float).view(np.int64) if kind == "double" else inner.value
    missing = whole == np.iinfo(whole.dtype).min
    if kind == "logical":
        return np.where(missing, None, (whole != 0).astype(object)) if missing.any() else whole != 0  # type: ignore[call-overload]
    return np.where(missing, np.nan, whole) if missing.any() else whole.astype(np.int64)


def _strings(node: Node) -> list[Any]:
    """Return text, which R may have left as the numbers that it was made from."""
    if node.kind != "compact":
        return list(node.value)
    numbers, penalty = node.value[1].value[0], node.value[1].value[-1].value[0]
    whole = _kind(numbers) == "integer"
    return [None if np.isnan(k) else _as_r_writes(k, whole, penalty) for k in _values(numbers)]


def _as_r_writes(number: float, whole: bool, penalty: int) -> str:
    """Write 15 digits at most, in whichever notation is shorter."""
    if whole or np.isinf(number):
        return f"{number:.0f}".replace("inf", "Inf")
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + penalty else scientific
