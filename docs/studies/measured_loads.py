"""Which answer is nearer the absolute change, in real comparisons whose loads were measured.

Each analysis runs without the loads, and the same test with them judges its discoveries. Both use
the same reads, which flatters the confirmed ones, so the contradicted ones matter more.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from replicates import save

from emu_stats import differential_abundance


def judged(folder):
    counts, samples = (pd.read_csv(folder / f"{k}.csv", index_col=0) for k in ("counts", "samples"))
    groups = "subject" if "subject" in samples else None
    run = partial(
        differential_abundance, "~ x", samples, counts=counts, groups=groups, intervals=False
    )
    tests, absolute = run(), run(load="load").table
    truth = np.sign(absolute["estimate"]).where(absolute["pvalue"] <= 0.05, 0)
    answers = {
        "the default": tests,
        "always the typical taxon": tests.typical,
        "always shares": tests.shares,
    }
    for name, answer in answers.items():
        found = answer.table.query("qvalue <= 0.1").drop("other", errors="ignore")
        agreement = np.sign(found["estimate"]) * truth[found.index]
        yield {
            "answer": name,
            "confirmed": (agreement > 0).sum(),
            "contradicted": (agreement < 0).sum(),
            "unsettled": (agreement == 0).sum(),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folders = sorted(k for k in Path(os.environ["EMU_STATS_DATA"], "loads").iterdir() if k.is_dir())
    rows = pd.DataFrame(row for folder in folders for row in judged(folder))
    save("measured_loads", rows.groupby("answer", sort=False).sum().reset_index())
