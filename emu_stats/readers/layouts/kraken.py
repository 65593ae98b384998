"""The tables that Bracken's and KrakenTools' scripts combine from several samples."""

from ...exceptions import InputError, examples
from ..grid import Grid
from .base import Layout, Request

_CODES = {
    "domain": "D", "kingdom": "K", "phylum": "P", "class": "C", "order": "O", "family": "F",
    "genus": "G", "species": "S",
}  # fmt: skip


def bracken(grid: Grid, request: Request) -> Layout | None:
    """Read each sample's ``_num`` column, and not the ``_frac`` beside it."""
    if grid.header[:3] != ["name", "taxonomy_id", "taxonomy_lvl"]:
        return None
    columns = {k: name[:-4] for k, name in enumerate(grid.header) if name.endswith("_num")}
    if not columns:
        raise InputError(
            "It is Bracken's report of one sample. Join samples with combine_bracken_outputs.py."
        )
    rows = _at_rank(grid.column(2), request.rank)
    return Layout(grid.column(0), columns, True, {"taxonomy_id": grid.column(1)}, rows, True)


def combined_reports(grid: Grid, request: Request) -> Layout | None:
    """Read each sample's ``_all`` column, the reads of a whole clade, at one rank."""
    header = [name.lstrip("#") for name in grid.header]
    if not {"lvl_type", "taxid", "name", "tot_all"} <= set(header):
        return None
    codes, ids, names = (grid.column(header.index(k)) for k in ("lvl_type", "taxid", "name"))
    columns = {k: n[:-4] for k, n in enumerate(header) if n.endswith("_all") and n != "tot_all"}
    return Layout(names, columns, True, {"taxid": ids}, _at_rank(codes, request.rank), True)


def _at_rank(codes: list[str], rank: str | None) -> list[int] | None:
    present = [name for name, code in _CODES.items() if code in codes]
    if rank is None and len(set(codes)) == 1:
        return None
    if rank not in present:
        raise InputError(f"Choose one of its ranks with rank=, among {examples(present, 8)}.")
    return [i for i, code in enumerate(codes) if code == _CODES[str(rank)]]
