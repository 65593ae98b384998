"""The validation page's figure and tables, from ``real_tables.py`` and ``experiments.py``."""

import matplotlib.pyplot as plt
import pandas as pd
from null_studies import HARDER, REPEATED, SCENARIOS
from real_tables import UNEQUAL
from replicates import RESULTS, save

DEFAULTS = ["shift", "jackknife", "score", "permutation"]
PAPERS = ["paper's score", "paper's Wald"]
OTHERS = ["Wilcoxon", "PyDESeq2", "ancombc2"]
METHODS = [*DEFAULTS, *PAPERS, *OTHERS]
# The promised rate, and that plus two Monte Carlo errors of a share of 80 studies.
RATE, FAULT = 0.1, 0.167
BLUE, VERMILION = "#0072B2", "#D55E00"


def percent(value, marked):
    return f"**{value:.0%}**" if marked and value > FAULT else f"{value:.0%}"


def triples(table):
    """Give a row for each design and a column for each method, which is NaN if it was not run."""
    cells = table.apply(
        lambda row: " / ".join(
            percent(row[k], k != "power") for k in ("any false", "FDR", "power")
        ),
        axis=1,
    )
    return cells.unstack().rename_axis(index="design", columns=None)


def verdict(cell):
    return "**fails**" if "*" in cell else "finds " + cell.rpartition(" ")[2]


def overview(large):
    methods = ["shift", "jackknife", *OTHERS]
    small = pd.read_csv(RESULTS / "experiments_small.csv", index_col="design")
    return pd.concat([small[methods], large[methods]]).map(verdict).reset_index()


def figure(table, designs):
    drawn, axes = plt.subplots(
        3, 3, figsize=(7.5, 6.6), sharex=True, sharey=True, layout="constrained"
    )
    for ax, method in zip(axes.flat, METHODS, strict=True):
        rows = table.xs(method, level=1).loc[designs]
        colours = [VERMILION if rate > FAULT else BLUE for rate in rows["FDR"]]
        ax.axvline(RATE, color="0.5", linestyle="--", linewidth=0.8)
        ax.scatter(rows["FDR"], rows["power"], c=colours, s=22, alpha=0.85, linewidths=0)
        ax.set(title=method, xlim=(-0.03, 0.92), ylim=(-0.03, 1))
        ax.spines[["top", "right"]].set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:.0%}")
    drawn.supxlabel("false discovery rate")
    drawn.supylabel("power")
    return drawn


if __name__ == "__main__":
    table = pd.read_csv(RESULTS / "real_tables.csv", index_col=["scenario", "method"])
    cells = triples(table)
    by_all = cells.loc[list(SCENARIOS), METHODS].dropna()
    rest = [name for name in (*SCENARIOS, *HARDER) if name not in by_all.index]
    save("summary_overview", overview(by_all))
    everywhere = ["shift", "jackknife", "permutation"]
    save("summary_own", by_all[DEFAULTS].reset_index())
    save("summary_others", by_all[[*PAPERS, *OTHERS]].reset_index())
    save("summary_guard", cells.loc[["20 v 120", *UNEQUAL], ["score", PAPERS[0]]].reset_index())
    save("summary_harder", cells.loc[rest, everywhere].reset_index())
    save("summary_repeated", cells.loc[list(REPEATED), everywhere].reset_index())
    drawn = figure(table, by_all.index)
    drawn.savefig(RESULTS.parents[1] / "figures" / "validation.png", dpi=110)
