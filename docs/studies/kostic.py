"""The case study: tumours against healthy tissue of the same patients, by genus."""

import os
from pathlib import Path

import matplotlib.pyplot as plt

from emu_stats import EmuModel, aggregate_taxa, read_counts, read_samples

folder, figures = (
    Path(os.environ["EMU_STATS_DATA"], "kostic"),
    Path(__file__).parents[1] / "figures",
)

# The analysis
counts = aggregate_taxa(read_counts(folder / "counts.csv"), "genus")
samples = read_samples(folder / "samples.csv")
model = EmuModel.from_formula(
    "~ tissue", samples, counts=counts, groups="subject", min_prevalence=0.05, min_depth=500
)
results = model.fit()
tests = results.shift_test("tissue")
print(tests.summary(top=8, exp=True))

# The figures
figure, axes = plt.subplots(1, 2, figsize=(7.2, 3.9), layout="constrained")
results.plot_taxon("Fusobacterium", "tissue", ax=axes[1])
tests.plot_forest(axes[0], top=20)
figure.savefig(figures / "kostic.png", dpi=130)
results.check_calibration("tissue", method="shift").plot().savefig(
    figures / "kostic_calibration.png", dpi=130
)
