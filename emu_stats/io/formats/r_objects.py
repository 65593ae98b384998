"""The table that is wanted, among the objects of an .rds or .RData file."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...errors import InputError, examples, unknown_name
from ...study.counts import Record
from ...study.frames import has_labels
from ...study.rank_tables import by_rank, rank_table
from ..text.source import Limits
from .containers import taxonomy_in_columns
from .r_stream import Node, parse
from .r_values import classes, frame_of, has_row_numbers, is_table, items, names_in, part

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
