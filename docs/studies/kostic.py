"""A real paired study: tumours against healthy tissue of the same patients, by genus."""

import os
from pathlib import Path

import matplotlib.pyplot as plt

from emu_stats import differential_abundance

folder = Path(os.environ["EMU_STATS_DATA"], "kostic")

# The analysis
tests = differential_abundance(
    "~ tissue",
    folder / "samples.csv",
    counts=folder / "counts.csv",
    rank="genus",
    groups="subject",
    min_prevalence=0.05,
    min_depth=500,
)

# The figures
figure, axes = plt.subplots(1, 2, figsize=(9, 4.2), width_ratios=(1.2, 1), layout="constrained")
tests.plot_taxon("Fusobacterium", ax=axes[1])
tests.plot_forest(axes[0], top=20)
figure.savefig(Path(__file__).parents[1] / "figures" / "kostic.png", dpi=100)
