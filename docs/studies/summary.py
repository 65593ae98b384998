"""The validation page's figure and tables, from the results of ``real_tables.py``."""

import matplotlib.pyplot as plt
import pandas as pd
from null_studies import HARDER, REPEATED, SCENARIOS
from replicates import RESULTS, save

OWN, OTHERS = ["shift", "permutation", "score", "Wald"], ["Wilcoxon", "PyDESeq2", "ancombc2"]
# The promised rate, and that plus two Monte Carlo errors of a share of 80 studies.
RATE, FAULT = 0.1, 0.167
BLUE, VERMILION = "#0072B2", "#D55E00"


def percent(values, marked=False):
    def cell(value):
        return f"**{value:.0%}**" if marked and value > FAULT else f"{value:.0%}"

    return values.map(cell, na_action="ignore").fillna("")


def by_method(table, measure):
    wide = table[measure].unstack().loc[list(SCENARIOS), OWN + OTHERS]
    if measure == "power":
        wide.loc["mean of the full rows"] = wide.dropna().mean()
    return percent(wide, measure != "power").reset_index()


def own_tests(table, scenarios):
    titles = {"any false": "null studies", "FDR": "FDR", "power": "power"}
    columns = {
        f"{title}, {method}": percent(table[measure].xs(method, level=1), measure != "power")
        for measure, title in titles.items()
        for method in OWN[:2]
    }
    return pd.DataFrame(columns).loc[list(scenarios)].reset_index()


def figure(table):
    methods = [*OWN, *OTHERS]
    drawn, axes = plt.subplots(
        2, 4, figsize=(9, 4.8), sharex=True, sharey=True, layout="constrained"
    )
    for ax, method in zip(axes.flat, methods, strict=False):
        rows = table.xs(method, level=1).reindex(list(SCENARIOS)).dropna()
        colours = [VERMILION if rate > FAULT else BLUE for rate in rows["FDR"]]
        ax.axvline(RATE, color="0.5", linestyle="--", linewidth=0.8)
        ax.scatter(rows["FDR"], rows["power"], c=colours, s=22, alpha=0.85, linewidths=0)
        ax.set(title=method, xlim=(-0.03, 0.92), ylim=(-0.03, 1))
        ax.spines[["top", "right"]].set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:.0%}")
    axes[0, -1].tick_params(labelbottom=True)
    axes[1, -1].axis("off")
    key = "One point for each design.\nThe dashed line is the\npromised rate of 10%.\n"
    key += "Orange points plainly\nexceed it."
    axes[1, -1].text(0, 0.5, key, transform=axes[1, -1].transAxes, va="center")
    drawn.supxlabel("false discovery rate")
    drawn.supylabel("power")
    return drawn


if __name__ == "__main__":
    table = pd.read_csv(RESULTS / "real_tables.csv", index_col=["scenario", "method"])
    for name, measure in (("null", "any false"), ("fdr", "FDR"), ("power", "power")):
        save(f"summary_{name}", by_method(table, measure))
    save("summary_depths", own_tests(table, HARDER))
    save("summary_repeated", own_tests(table, REPEATED))
    figure(table).savefig(RESULTS.parents[1] / "figures" / "validation.png", dpi=110)
