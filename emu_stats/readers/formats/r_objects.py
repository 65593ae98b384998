"""The table that is wanted, among the objects of an .rds or .RData file."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from ...exceptions import Advice, InputError, examples, option, unknown_name
from .r_stream import Node, parse
from .r_values import classes, frame_of, is_table, items, names_in, part

# The slots of a phyloseq object, and the classes of what they hold.
_PARTS = {
    "counts": ("otu_table", "otu_table"),
    "covariates": ("sam_data", "sample_data"),
    "taxonomy": ("tax_table", "taxonomyTable"),
}
# Lists within lists are searched this far down.
_DEEPEST = 4
OBJECT_OPTION = Advice("name=", "--counts-object or --samples-object")


class RTable(NamedTuple):
    """A matrix or a data frame, with whatever the object around it says.

    ``named`` tells that its rows bear that object's own names, and ``assay`` that it is one.
    """

    frame: pd.DataFrame
    taxa_in_rows: bool | None = None
    taxonomy: pd.DataFrame | None = None
    named: bool = False
    assay: bool = False


def read_r(
    content: bytes, wanted: str, name: str | None, layer: str | None, max_bytes: int
) -> RTable:
    """Return the counts, the covariates or the taxonomy in unpacked R data."""
    root = parse(content)
    if content.startswith(b"RD"):
        objects = root.named
    else:
        objects = {"": root} if _is_readable(root) else items(root) or {"": root}
    found = _choose(objects, wanted, name)
    if _is_experiment(found):
        return _from_experiment(found, wanted, layer, max_bytes)
    taxonomy = None
    if "phyloseq" in classes(found):
        if wanted == "counts" and is_table(ranks := part(found, "tax_table")):
            taxonomy = frame_of(ranks, max_bytes)
        if not is_table(found := part(found, _PARTS[wanted][0])):
            raise InputError(f"The phyloseq object has no {wanted}.")
    flag = part(found, "taxa_are_rows")
    taxa_in_rows = bool(flag.value[0]) if flag.kind == "logical" else None
    return RTable(frame_of(found, max_bytes), taxa_in_rows, taxonomy, _is_part(found, wanted))


def _is_experiment(node: Node) -> bool:
    """Recognise a SummarizedExperiment, or any class that extends it."""
    return {"assays", "colData"} <= set(node.attributes)


def _is_part(node: Node, wanted: str) -> bool:
    return _PARTS[wanted][1] in classes(node)


def _is_whole(node: Node) -> bool:
    return "phyloseq" in classes(node) or _is_experiment(node)


def _is_readable(node: Node) -> bool:
    return is_table(node) or _is_whole(node)


def _tables(objects: dict[str, Node], depth: int = 0) -> Iterator[tuple[str, Node, int]]:
    """Yield each table with its name, and how deeply it lies in lists."""
    for name, node in objects.items():
        if _is_readable(node):
            yield name, node, depth
        elif depth < _DEEPEST:
            inner = {name + "$" * (k[0] != "[") + k: each for k, each in items(node).items()}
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
        raise InputError(
            f"It holds several objects, {examples(choices, 12)}. Choose one with "
            + OBJECT_OPTION
            + "."
        )
    return tables[choices[0]]


def _from_experiment(node: Node, wanted: str, layer: str | None, max_bytes: int) -> RTable:
    if wanted == "covariates":
        return RTable(frame_of(part(node, "colData"), max_bytes), named=True)
    # One with ranges, as every TreeSummarizedExperiment has, keeps the taxa's names with those.
    holder = node.attributes.get("rowRanges", node)
    places = (part(holder, *path, "NAMES") for path in ((), ("partitioning",), ("ranges",)))
    taxa = next(filter(None, map(names_in, places)), None)
    annotation = part(holder, "elementMetadata")
    if wanted == "taxonomy":
        if not is_table(annotation) or not items(part(annotation, "listData")):
            raise InputError("The SummarizedExperiment has no rowData, and so no taxonomy.")
        return RTable(_with_rows(frame_of(annotation, max_bytes), taxa), named=True)
    frame = _with_rows(frame_of(_assay(node, layer), max_bytes), taxa)
    frame = _with_rows(frame.T, names_in(part(node, "colData", "rownames"))).T
    taxonomy = (
        frame_of(annotation, max_bytes).set_axis(frame.index) if is_table(annotation) else None
    )
    return RTable(frame, True, taxonomy, named=True, assay=True)


def _with_rows(frame: pd.DataFrame, names: list[str] | None) -> pd.DataFrame:
    return frame if names is None else frame.set_axis(names)


def _assay(node: Node, layer: str | None) -> Node:
    # Before Bioconductor 3.10 the assays were a field of a reference class.
    fields = part(node, "assays", ".xData").named
    data = fields.get(".->data") or fields.get("data") or part(node, "assays", "data")
    assays = items(part(data, "listData"))
    if layer is None:
        layer = next(iter(assays)) if len(assays) == 1 else "counts"
    if layer not in assays:
        raise InputError(
            f"It has no assay {layer!r}. Choose the raw counts among {examples(assays) or 'none'} "
            "with " + option("layer") + "."
        )
    # A DelayedMatrix that was never changed holds its matrix as the seed.
    if not is_table(assay := assays[layer].attributes.get("seed", assays[layer])):
        raise InputError(
            f"The assay {layer!r} is a {(classes(assays[layer]) or ['vector'])[0]}, whose values "
            "cannot be read. In R, replace it with as.matrix(assay(x))."
        )
    return assay
