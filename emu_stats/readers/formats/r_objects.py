"""R's .rds and .RData files: phyloseq objects, matrices and data frames, through rdata.

Only rdata's parser is used. Its converter drops the names of text matrices, and stops at the
first object that it cannot convert, though a workspace holds many that are not needed.
"""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import Advice, InputError, examples, optional_import, unknown_name

SIGNATURE = re.compile(
    rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d+\r?\n)"
)
# The slots of a phyloseq object, and the classes of what they hold.
_PARTS = {
    "counts": ("otu_table", "otu_table"),
    "covariates": ("sam_data", "sample_data"),
    "taxonomy": ("tax_table", "taxonomyTable"),
}
_LATIN_1 = 4
OBJECT_OPTION = Advice("name=", "--counts-object or --samples-object")


class RTable(NamedTuple):
    """A matrix or a data frame. A phyloseq object also gives its orientation and taxonomy."""

    frame: pd.DataFrame
    taxa_in_rows: bool | None = None
    taxonomy: pd.DataFrame | None = None


def read_r(content: bytes, wanted: str, name: str | None) -> RTable:
    """Return the counts, the covariates or the taxonomy in unpacked R data."""
    parser = optional_import("rdata.parser", "r", "Reading R data")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(extension|Unknown file type)")
        root = parser.parse_data(content).object
    if content.startswith(b"RD"):
        objects = _pairs(root)
    elif _kind(root) == "VEC" and not _classes(root):
        names = _attributes(root).get("names")
        objects = dict(zip(_values(names) if names else [], root.value, strict=False))
    else:
        objects = {"": root}
    found = _choose(objects, wanted, name)
    if "phyloseq" not in _classes(found):
        return RTable(_frame(found), _taxa_in_rows(found))
    slots = {key: part for key, part in _attributes(found).items() if _is_table(part)}
    if (part := slots.get(_PARTS[wanted][0])) is None:
        raise InputError(f"The phyloseq object has no {wanted}.")
    ranks = _frame(slots["tax_table"]) if wanted == "counts" and "tax_table" in slots else None
    return RTable(_frame(part), _taxa_in_rows(part), ranks)


def _choose(objects: dict[str, Any], wanted: str, name: str | None) -> Any:
    tables = {k: v for k, v in objects.items() if _is_table(v) or "phyloseq" in _classes(v)}
    if not tables:
        kinds = {(_classes(each) or [_kind(each).lower()])[0] for each in objects.values()}
        raise InputError(
            f"It holds no phyloseq object, matrix or data frame, only {examples(sorted(kinds))}. "
            "In R, save the table itself, as with saveRDS(as.matrix(assay(x)), file)."
        )
    if name is not None:
        if name not in tables:
            raise unknown_name("R object", name, tables)
        return tables[name]
    fitting = [k for k, v in tables.items() if {"phyloseq", _PARTS[wanted][1]} & set(_classes(v))]
    if len(choices := fitting or list(tables)) > 1:
        raise InputError(
            f"It holds several objects, {examples(choices, 12)}. Choose one with "
            + OBJECT_OPTION
            + "."
        )
    return tables[choices[0]]


def _resolved(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _kind(node: Any) -> str:
    return str(_resolved(node).info.type.name)


def _pairs(node: Any) -> dict[str, Any]:
    found = {}
    while node is not None and _kind(node) == "LIST":
        if node.tag is not None:
            found[_text(_resolved(node.tag).value)] = _resolved(node.value[0])
        node = node.value[1]
    return found


def _attributes(node: Any) -> dict[str, Any]:
    return _pairs(node.attributes)


def _classes(node: Any) -> list[str]:
    classes = _attributes(node).get("class")
    return [] if classes is None else list(_values(classes))


def _text(node: Any) -> Any:
    if node.value is None:
        return None
    try:
        return node.value.decode("latin-1" if node.info.gp & _LATIN_1 else "utf-8")
    except UnicodeDecodeError as error:
        raise InputError(
            f"The text {node.value!r} is in an unknown encoding. In R, convert it with enc2utf8."
        ) from error


def _values(node: Any) -> Any:
    if _kind(node) == "STR":
        return np.array([_text(cell) for cell in node.value], dtype=object)
    if not np.ma.is_masked(node.value):
        return np.asarray(node.value)
    if _kind(node) == "LGL":
        return np.where(node.value.mask, None, node.value.data.astype(object))  # type: ignore[call-overload]
    return node.value.astype(float).filled(np.nan)


def _is_table(node: Any) -> bool:
    attributes = _attributes(node)
    if _kind(node) == "VEC":
        return "row.names" in attributes
    matrix = "dim" in attributes and len(attributes["dim"].value) == 2
    return matrix and _kind(node) in ("INT", "REAL", "STR")


def _taxa_in_rows(node: Any) -> bool | None:
    flag = _attributes(node).get("taxa_are_rows")
    return None if flag is None else bool(flag.value[0])


def _frame(node: Any) -> pd.DataFrame:
    attributes = _attributes(node)
    if _kind(node) != "VEC":
        values = _values(node).reshape(_values(attributes["dim"]), order="F")
        names = attributes["dimnames"].value if "dimnames" in attributes else [None, None]
        axes = [_values(k).tolist() if k is not None and _kind(k) == "STR" else None for k in names]
        return pd.DataFrame(values, *axes)
    names, columns = _values(attributes["names"]), [_column(each) for each in node.value]
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(list(names), axis=1)
    # R stores automatic row numbers as NA and a length.
    rows = attributes["row.names"]
    if _kind(rows) == "STR" or not np.ma.is_masked(rows.value):
        return frame.set_axis([str(label) for label in _values(rows)])
    return frame


def _column(node: Any) -> Any:
    if _kind(node) not in ("INT", "REAL", "STR", "LGL") or "dim" in _attributes(node):
        raise InputError("A data frame has a column that is a list or a matrix. In R, remove it.")
    values, classes = _values(node), _classes(node)
    if "factor" in classes:
        levels = _values(_attributes(node)["levels"])
        labels = [None if np.isnan(code) else levels[int(code) - 1] for code in values]
        return pd.Categorical(labels, [k for k in levels if k is not None], "ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(values, unit="D" if "Date" in classes else "s")
    return values
