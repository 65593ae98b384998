"""Counts summed to a taxonomic rank."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from ...exceptions import Advice, InputError, count_of, examples, option, require_choice, warn
from ..frames import loose_spelling
from ..taxonomy.lineages import LETTERS, rank_among, rank_named
from ..taxonomy.rank_tables import (
    are_lineages,
    carried_taxonomy,
    from_lineages,
    lineages_of,
    rank_table,
)
from ..taxonomy.schemes import INFER
from ..taxonomy.short_names import clade_names
from .tables import check_nesting, count_frame, count_values


def aggregate_taxa(
    counts: Any,
    rank: str,
    taxonomy: Any = None,
    *,
    unnamed: str = "pool",
    ranks: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Sum the counts of the taxa that belong together at a rank.

    Parameters
    ----------
    counts : DataFrame, AnnData or biom.Table
        Taxa may be in rows or in columns.
    rank : str
        Such as ``"genus"``.
    taxonomy : DataFrame, Series or dict, optional
        Taxa by ranks, as from `read_taxonomy`, or a lineage for each taxon. The default is the
        taxonomy that `read_counts` kept, or else the taxa's labels, if they are lineages.
    unnamed : {"pool", "drop"}
        Taxa without a name at that rank are pooled under their nearest named ancestor, as
        ``"unclassified Lachnospiraceae"``, so that no read is lost; or are dropped with a warning.
    ranks : list of str, optional
        The rank of each level of lineages without prefixes, as in `read_taxonomy`.

    Returns
    -------
    DataFrame
        With samples in rows, on an axis named ``"sample"``. Clades that share a name stay apart,
        as ``"Clostridium (Lachnospiraceae)"``. Their lineages are in ``attrs["taxonomy"]``.

    Examples
    --------
    >>> import pandas as pd
    >>> from emu_stats import aggregate_taxa
    >>> taxa = ["g__Alistipes;s__shahii", "g__Alistipes;s__finegoldii", "f__S24-7"]
    >>> counts = pd.DataFrame([[1, 2, 4]], index=["mouse"], columns=taxa)
    >>> aggregate_taxa(counts, "genus").loc["mouse"].to_dict()
    {'Alistipes': 3, 'unclassified S24-7': 4}
    """
    require_choice("unnamed", unnamed, ("pool", "drop"))
    frame = count_frame(counts, check_room=False)
    levels = INFER if ranks is None else ranks
    own = taxonomy is None
    table = _own_taxonomy(counts, frame, levels) if own else rank_table(taxonomy, levels)
    frame, ranks = _oriented(frame, table), list(table.columns)
    if (wanted := rank_among(rank_named(rank) or str(rank).lower(), ranks)) is None:
        raise InputError(
            f"The taxonomy has no rank {rank!r}. Its ranks are {examples(ranks, 12)}. If those are "
            "not their right names, give them with " + option("ranks") + "."
        )
    ranks = ranks[: ranks.index(wanted) + 1]
    found = lineages_of(table[ranks], frame.columns)
    if absent := [
        label for label, lineage in zip(frame.columns, found, strict=True) if not lineage
    ]:
        warn(
            f"The taxonomy lacks {count_of(len(absent), 'taxon')}, taken as unclassified: "
            f"{examples(absent)}."
        )
    lineages = [lineage or (None,) * len(ranks) for lineage in found]
    clades = {lineage: k for k, lineage in enumerate(dict.fromkeys(lineages))}
    Y = count_values(frame)
    check_nesting(frame.columns, Y)
    codes = [clades[lineage] for lineage in lineages]
    members = sparse.csr_array((np.ones(len(codes)), (codes, range(len(codes)))))
    sums = np.array([members @ row for row in Y])
    names = clade_names(list(clades), ranks, len(ranks) - 1)
    spellings = pd.Index([";".join(loose_spelling(k or "") for k in each) for each in clades])
    if (twins := spellings.duplicated(keep=False)).any():
        warn(
            f"The lineages of {examples(np.array(names)[twins].tolist())} differ only in case or "
            "punctuation, and were kept apart. If they are the same, correct the taxonomy."
        )
    whole = all(dtype.kind in "iu" for dtype in set(frame.dtypes))
    result = pd.DataFrame(sums.astype(np.int64) if whole else sums, frame.index, names)
    if unnamed == "drop" and not (named := np.array([bool(c[-1]) for c in clades])).all():
        warn(
            f"Dropped {count_of(sum(not each[-1] for each in lineages), 'taxon')} without a "
            f"{wanted}, holding {sums[:, ~named].sum() / sums.sum():.1%} of the reads."
        )
        result = result.loc[:, named]
    result = result.rename_axis(index="sample", columns=wanted)
    result.attrs = {
        "taxonomy": {n: _spelt(c, ranks) for n, c in zip(names, clades, strict=True) if n in result}
    }
    return result


def _spelt(lineage: tuple[str | None, ...], ranks: list[str]) -> str:
    parts = zip(ranks, lineage, strict=True)
    return "; ".join(f"{LETTERS[rank]}__{name or ''}" for rank, name in parts if rank in LETTERS)


def _own_taxonomy(counts: Any, frame: pd.DataFrame, ranks: Any) -> pd.DataFrame:
    """Return the taxonomy that came with the counts, or that their labels spell out."""
    spelt = next((axis for axis in frame.axes[::-1] if are_lineages(axis)), None)
    carried = carried_taxonomy(counts)
    # Annotation of the samples can have a title such as "species" too.
    if carried is not None and (spelt is None or spelt.isin(carried.index).any()):
        return cast(pd.DataFrame, carried_taxonomy(counts, ranks))
    if spelt is None:
        raise InputError(
            "The counts came without a taxonomy, and their labels are not lineages. Pass "
            + Advice("taxonomy=read_taxonomy(path).", "--taxonomy FILE.")
        )
    return from_lineages({label: label for label in spelt}, ranks)


def _oriented(frame: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Put the taxa in columns."""
    known = {str(label).strip() for label in table.index}
    rows, columns = (np.mean([str(k).strip() in known for k in axis]) for axis in frame.axes)
    if rows == columns == 0:
        raise InputError(
            f"The taxonomy lists {examples(table.index, 3)}, but the counts have "
            f"{examples(frame.columns, 3)} and {examples(frame.index, 3)}. Give both the same IDs."
        )
    if rows == columns and frame.index.name != "sample":
        raise InputError(
            "Both the rows and the columns of the counts match the taxonomy. "
            + Advice(
                "Put the samples in rows, and say so with counts.rename_axis('sample').",
                "Give the samples other IDs than the taxa.",
            )
        )
    return frame.T if rows > columns else frame
