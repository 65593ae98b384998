"""What in a record is no count. A file's is set aside, and a table in memory gets a warning."""

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Array
from ...exceptions import examples, warn
from .titles import TOTAL, UNCOUNTED, describes_rows


def tallies(labels: pd.Index, Y: Array) -> dict[int, str]:
    """Find the columns of ``Y`` that count reads again, or reads of no taxon, and say which."""
    names = [str(label).strip() for label in labels.tolist()]
    uncounted = (j for j, name in enumerate(names) if UNCOUNTED.fullmatch(name))
    found = dict.fromkeys(uncounted, "HTSeq's tally of reads that it did not count")
    for j in (j for j, name in enumerate(names) if TOTAL.fullmatch(name)):
        whole = Y.sum(axis=1)
        # The sum may have been taken with the other tallies, or without them.
        sums = whole, whole - Y[:, list(found)].sum(axis=1)
        if any(np.allclose(2 * Y[:, j], each, rtol=1e-3) for each in sums):
            return found | {j: "the sum of the other counts"}
    return found


def warn_of_strays(taxa: pd.Index, Y: Array) -> None:
    """Warn of the taxa of a table (n, J) that `read_counts` would have set aside."""
    found = tallies(taxa, Y)
    found |= {
        j: "a description, by its title"
        for j, name in enumerate(taxa.tolist())
        if describes_rows(name)
    }
    for reason in dict.fromkeys(found.values()):
        names = examples(taxa[j] for j in found if found[j] == reason)
        warn(f"The counts hold {names}, taken as a taxon, though it is {reason}. Drop it first.")
