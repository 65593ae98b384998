"""The table that is wanted among the objects of an R file, as its pandas counterpart."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...errors import InputError, examples, unknown_name, warn
from ...study.counts import Record
from ...study.frames import has_labels
from ...study.taxonomy import by_rank, rank_table
from ..text.source import Limits, require_room
from .containers import taxonomy_in_columns
from .r_stream import MISSING_INTEGER, Node, parse

# The slots of a phyloseq object, and the classes of what they hold.
_PARTS = {
    "counts": ("otu_table", "otu_table"),
    "covariates": ("sam_data", "sample_data"),
    "taxonomy": ("tax_table", "taxonomyTable"),
}
# Lists within lists are searched this far down.
_DEEPEST = 4
NO_LAYERS = (
    "layer= chooses among the layers of an .h5ad file or the assays of a SummarizedExperiment, "
    "and it is not one."
)
_JOINING = (
    " If they are the runs of one study, join them first: in R with dada2::mergeSequenceTables, "
    "or here by reading each and calling pd.concat(tables).fillna(0). Then put the run in the "
    "formula."
)


def read_r(
    content: bytes, wanted: str, name: str | None, layer: str | None, limits: Limits
) -> Record:
    """Return the counts, the covariates or the taxonomy in unpacked R data."""
    root = parse(content, limits)
    if content.startswith(b"RD"):
        objects = root.named
    else:
        objects = {"": root} if _is_readable(root) else items(root) or {"": root}
    found = _choose(objects, wanted, name)
    if _is_experiment(found) or _is_expression_set(found):
        return _from_experiment(found, wanted, layer, limits)
    if layer is not None:
        raise InputError(NO_LAYERS)
    annotation = {}
    if "phyloseq" in classes(found):
        if wanted == "counts" and is_table(ranks := part(found, "tax_table")):
            annotation = _phyloseq_ranks(frame_of(ranks, limits))
        if not is_table(found := part(found, _PARTS[wanted][0])):
            raise InputError(f"The phyloseq object has no {wanted}.")
    flag, cells = part(found, "taxa_are_rows"), frame_of(found, limits, wanted == "taxonomy")
    if flag.kind == "logical" and wanted == "covariates":
        raise InputError("It holds counts, but no covariates.")
    numbered = has_row_numbers(found) and has_labels(cells.index) and not _is_part(found, wanted)
    return Record(
        cells=cells,
        annotation=annotation,
        taxa_in_rows=bool(flag.value[0]) if flag.kind == "logical" else None,
        labelled=has_labels(cells.index) and not numbered,
        numbered=numbered,
    )


def _phyloseq_ranks(table: pd.DataFrame) -> dict[Any, Any]:
    if found := taxonomy_in_columns(table):
        return found
    # phyloseq calls ranks that have no titles Rank1 or ta1.
    ranks = rank_table(table)
    lineages = {k: ";".join(row) for k, row in table.fillna("").astype(str).iterrows()}
    return by_rank(ranks) | ({} if taxonomy_in_columns(ranks) else {"taxonomy": lineages})


def _is_expression_set(node: Node) -> bool:
    """Recognise metagenomeSeq's MRexperiment, or any other class that extends eSet."""
    return {"assayData", "phenoData", "featureData"} <= set(node.attributes)


def _is_experiment(node: Node) -> bool:
    """Recognise a SummarizedExperiment, or any class that extends it."""
    return {"assays", "colData"} <= set(node.attributes)


def _is_part(node: Node, wanted: str) -> bool:
    return _PARTS[wanted][1] in classes(node)


def _is_whole(node: Node) -> bool:
    return "phyloseq" in classes(node) or _is_experiment(node) or _is_expression_set(node)


def _is_readable(node: Node) -> bool:
    return is_table(node) or _is_whole(node)


def _tables(objects: dict[str, Node], depth: int = 0) -> Iterator[tuple[str, Node, int]]:
    """Yield each table with its name, and how deeply it lies in lists."""
    for name, node in objects.items():
        if _is_readable(node):
            yield name, node, depth
        elif depth < _DEEPEST:
            inner = {
                name + ("$" if k[0] != "[" else "") + k: each for k, each in items(node).items()
            }
            yield from _tables(inner, depth + 1)


def _choose(objects: dict[str, Node], wanted: str, name: str | None) -> Node:
    if not (found := list(_tables(objects))):
        kinds = {(classes(each) or [each.kind])[0] for each in objects.values()}
        raise InputError(
            "It holds no phyloseq object, SummarizedExperiment, matrix or data frame, only "
            f"{examples(sorted(kinds))}. In R, save the table itself, with saveRDS."
        )
    tables = {key: node for key, node, _ in found}
    if name is not None:
        ending = [key for key in tables if key.endswith(f"${name}")]
        if name not in tables and len(ending) != 1:
            raise unknown_name("R object", name, tables)
        return tables[name if name in tables else ending[0]]
    # A model keeps copies of its data, so what lies in a list comes after what does not.
    fitting = [each for each in found if _is_whole(each[1]) or _is_part(each[1], wanted)] or found
    nearest = min(depth for *_, depth in fitting)
    if len(choices := [key for key, _, depth in fitting if depth == nearest]) > 1:
        runs = len({(tables[key].kind, *classes(tables[key])) for key in choices}) == 1
        raise InputError(
            f"It holds several objects, {examples(choices, 12)}. Choose one, as with "
            f"read_{wanted.replace('covariates', 'samples')}(path, name={choices[0]!r})."
            + (_JOINING if wanted == "counts" and runs else "")
        )
    return tables[choices[0]]


def _from_experiment(node: Node, wanted: str, layer: str | None, limits: Limits) -> Record:
    if _is_expression_set(node):
        samples, annotation = (part(node, name, "data") for name in ("phenoData", "featureData"))
        assays, taxa = part(node, "assayData").named or items(part(node, "assayData")), None
    else:
        # One with ranges, as every TreeSummarizedExperiment has, keeps the taxa's names with those.
        holder = node.attributes.get("rowRanges", node)
        places = (part(holder, *path, "NAMES") for path in ((), ("partitioning",), ("ranges",)))
        taxa = next(filter(None, map(names_in, places)), None)
        samples, annotation = part(node, "colData"), part(holder, "elementMetadata")
        # Before Bioconductor 3.10 the assays were a field of a reference class.
        fields = part(node, "assays", ".xData").named
        data = fields.get(".->data") or fields.get("data") or part(node, "assays", "data")
        assays = items(part(data, "listData"))
    if wanted == "covariates":
        return Record(cells=(frame := frame_of(samples, limits)), labelled=has_labels(frame.index))
    ranks = frame_of(annotation, limits, True) if is_table(annotation) else pd.DataFrame()
    if wanted == "taxonomy":
        if ranks.empty:
            raise InputError("The object has no data on its rows, and so no taxonomy.")
        return Record(cells=(frame := _with_rows(ranks, taxa)), labelled=has_labels(frame.index))
    frame = _with_rows(frame_of(_assay(assays, layer), limits), taxa)
    frame = _with_rows(frame.T, names_in(part(samples, "rownames"))).T
    carried = {} if ranks.empty else taxonomy_in_columns(ranks.set_axis(frame.index))
    return Record(cells=frame, annotation=carried, taxa_in_rows=True)


def _with_rows(frame: pd.DataFrame, names: list[str] | None) -> pd.DataFrame:
    return frame if names is None else frame.set_axis(names)


def _assay(assays: dict[str, Node], layer: str | None) -> Node:
    if layer is None:
        layer = next(iter(assays)) if len(assays) == 1 else "counts"
    if layer not in assays:
        raise InputError(
            f"It has no assay {layer!r}. Choose the raw counts among {examples(assays) or 'none'} "
            f"with layer=."
        )
    # A DelayedMatrix that was never changed holds its matrix as the seed.
    if not is_table(assay := assays[layer].attributes.get("seed", assays[layer])):
        raise InputError(
            f"The assay {layer!r} is a {(classes(assays[layer]) or ['vector'])[0]}, whose values "
            "cannot be read. In R, replace it with as.matrix(assay(x))."
        )
    return assay


_NOTHING = Node("NULL")
_VECTORS = ("logical", "integer", "double", "character")
# Whole numbers up to this are exact in a double.
_EXACT = 2**53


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
    if _kind(node) not in _VECTORS:
        return None
    if (missing := pd.isna(names := _values(node))).any():
        raise InputError(f"Name {missing.argmax() + 1} of its rows or columns is NA. Name it in R.")
    return [str(name) for name in names]


def is_table(node: Node) -> bool:
    """Recognise a matrix or a data frame, of base R, Matrix or Bioconductor."""
    slots = set(node.attributes)
    if {"Dim", "x"} <= slots:
        return any(name[:2] == "dg" for name in classes(node))
    if {"listData", "nrows"} <= slots or (_kind(node) == "list" and "row.names" in slots):
        return True
    return _kind(node) in _VECTORS[1:] and "dim" in slots and len(_values(part(node, "dim"))) == 2


def has_row_numbers(node: Node) -> bool:
    """Recognise row names that R holds as integers, which may be numbers that a subset left."""
    return _kind(part(node, "row.names")) == "integer"


def frame_of(node: Node, limits: Limits, quiet: bool = False) -> pd.DataFrame:
    """Convert a table. An axis that R did not name keeps pandas' default numbers."""
    if "listData" in node.attributes:
        length, rows = int(_values(part(node, "nrows"))[0]), part(node, "rownames")
        frame = _data_frame(part(node, "listData"), length, limits, quiet)
    elif _kind(node) == "list":
        length = _length(rows := part(node, "row.names"))
        # Row names 1 to n are stored as NA and n, negative if R made them up.
        if rows.kind == "integer" and length == 2 and rows.value[0] == MISSING_INTEGER:
            limits.check("rows", length := abs(int(rows.value[1])))
            rows = Node("integer", np.arange(1, length + 1)) if rows.value[1] > 0 else _NOTHING
        frame = _data_frame(node, length, limits, quiet)
    else:
        dim, dimnames = ("Dim", "Dimnames") if "Dim" in node.attributes else ("dim", "dimnames")
        shape = tuple(map(int, _values(part(node, dim))))
        _check_shape(shape, limits)
        values = _matrix(node, shape) if dim == "Dim" else _values(node).reshape(shape, order="F")
        return pd.DataFrame(values, *map(names_in, items(part(node, dimnames)).values()))
    return frame if (labels := names_in(rows)) is None else frame.set_axis(labels)


def _check_shape(shape: tuple[int, ...], limits: Limits) -> None:
    limits.check("rows", max(shape))
    limits.check("bytes", 8 * shape[0] * shape[1])
    require_room(32 * shape[0] * shape[1])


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


def _data_frame(node: Node, length: int, limits: Limits, quiet: bool) -> pd.DataFrame:
    columns, skipped = list[tuple[str, Any]](), []
    names = names_in(part(node, "names")) or []
    for name, each in zip(names, items(node).values(), strict=False):
        _check_shape((length, max(len(names), len(columns))), limits)
        if is_table(each):
            inner = frame_of(each, limits, quiet)
            # A matrix of one column is what scale() leaves.
            suffixes = [k + 1 if isinstance(k, int) else k for k in inner.columns]
            titles = [name] if len(suffixes) == 1 else [f"{name}.{k}" for k in suffixes]
            columns += [(title, inner.iloc[:, k].array) for k, title in enumerate(titles)]
        elif (values := _column(name, each, length)) is None:
            skipped.append(name)
        else:
            columns.append((name, values))
    if skipped and not quiet:
        warn(f"Left out the columns {examples(skipped)}, which do not hold one value for each row.")
    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)), pd.RangeIndex(length))
    return frame.set_axis([name for name, _ in columns], axis=1)


def _column(name: str, node: Node, length: int) -> Any:
    kinds = classes(node)
    if "Rle" in kinds and (runs := _values(part(node, "lengths"))).sum() == length:
        return _column(name, part(node, "values"), len(runs)).repeat(runs)
    if _kind(node) not in _VECTORS or len(names_in(part(node, "dim")) or ()) > 1:
        return None
    if _length(node) != length:
        raise ValueError(f"the column {name!r} is not as long as its table")
    values = _values(node)
    if "factor" in kinds:
        levels = _values(part(node, "levels"))
        labels = [None if np.isnan(code) else levels[int(code) - 1] for code in values]
        return pd.Categorical(labels, [k for k in levels if k is not None], "ordered" in kinds)
    if "Date" in kinds:
        return _times(values, 86400)
    if "POSIXct" in kinds:
        if not (zone := "".join((names_in(part(node, "tzone")) or [])[:1])):
            warn(f"The times in {name!r} have no time zone, and were read as UTC.")
        return _on_the_clock(name, _times(values), zone or "UTC")
    return _with_labels(node, pd.Series(values)) if "labelled" in " ".join(kinds) else values


def _on_the_clock(name: str, times: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Return times as R prints them. To R, as to POSIX, UTC+8 is eight hours behind UTC."""
    if offset := re.fullmatch(r"(?:[A-Za-z]{3,}|<.+>)([-+]?)(\d\d?)(?::(\d\d))?", zone):
        behind = pd.Timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return times + behind if offset[1] == "-" else times - behind
    try:
        return times.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    except (KeyError, ValueError, OSError):
        warn(f"The times in {name!r} have the unknown time zone {zone!r}, and were read as UTC.")
        return times


def _times(values: Any, unit: int = 1) -> pd.DatetimeIndex:
    """Convert times since 1970. Nanoseconds do not reach the year 9999, which marks no end."""
    seconds = unit * np.where(np.isfinite(values), values, np.nan)
    if not (np.abs(seconds) > 9e9).any():
        return pd.to_datetime(seconds, unit="s")
    return pd.DatetimeIndex(np.array(seconds, "datetime64[s]"))


def _with_labels(node: Node, values: pd.Series) -> Any:
    """Apply haven's codes for missing values, and its labels if every other value has one."""
    missing, codes = (part(node, name) for name in ("na_values", "labels"))
    declared = pd.Series(False, values.index)
    if _kind(missing) in _VECTORS:
        declared |= values.isin(_values(missing))
    if _kind(limits := part(node, "na_range")) in _VECTORS:
        declared |= values.between(*_values(limits))
    given, values = set(values[declared]), values.mask(declared)
    if _kind(codes) not in _VECTORS:
        return values.array
    labels = dict(zip(_values(codes), names_in(part(codes, "names")) or (), strict=False))
    labels = {code: labels[code] for code in sorted(k for k in labels if k == k and k not in given)}
    if not labels or not values.dropna().isin(list(labels)).all():
        return values.array
    return pd.Categorical(values.map(labels), list(dict.fromkeys(labels.values())))


def _length(node: Node) -> int:
    """Count a vector's values without writing them out."""
    if (node := _unwrapped(node)).kind != "compact":
        return 0 if node.value is None else len(node.value)
    state = node.value[1]
    return _length(state.value[0]) if node.value[0] == "deferred_string" else int(state.value[0])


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
        Limits(0).check("rows", int(length))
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
    # R would round an ID of 16 digits, and so could make two of them the same.
    if whole or np.isinf(number) or (1e15 <= abs(number) <= _EXACT and number % 10):
        return f"{number:.0f}".replace("inf", "Inf")
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + penalty else scientific
