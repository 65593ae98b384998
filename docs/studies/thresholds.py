"""Where the score test stops holding on real tables, and whether it then warns."""

import warnings

import numpy as np
from null_studies import SCENARIOS, Plan, draw, score
from replicates import run, save

from emu_stats import DataWarning, EmuModel, Mean, SmoothedMedian

EVEN, COMMON = Plan((30, 30)), SmoothedMedian(min_prevalence=0.3)
PAIRS = SCENARIOS["paired"]._replace(sizes=(12,), formula="~ x + C(subject)")
SETTINGS = {
    "10 v 10": (Plan((10, 10)), "smoothed_median"),
    "30 v 30": (EVEN, "smoothed_median"),
    "30 v 60": (Plan((60, 30)), "smoothed_median"),
    "20 v 60": (Plan((60, 20)), "smoothed_median"),
    "20 v 80": (Plan((80, 20)), "smoothed_median"),
    "depths 1 : 2": (EVEN._replace(depth=1 / 2), "smoothed_median"),
    "depths 1 : 4": (EVEN._replace(depth=1 / 4), "smoothed_median"),
    "depths 1 : 10": (EVEN._replace(depth=1 / 10), "smoothed_median"),
    "depths 1 : 10, common centre": (EVEN._replace(depth=1 / 10), COMMON),
    "mean of all taxa": (EVEN, Mean()),
    "mean of common taxa": (EVEN, Mean(min_prevalence=0.3)),
    "12 pairs, C(subject) alone": (PAIRS, "smoothed_median"),
    "12 pairs, with groups": (PAIRS, "smoothed_median"),
}


def replicate(rng, number, setting):
    plan, constraint = SETTINGS[setting]
    study, groups = draw(plan, number, False, rng), None if "alone" in setting else plan.unit
    # A coefficient for each subject is slow, so fewer taxa are tested.
    counts = study.counts.iloc[:, :100] if plan.unit else study.counts
    model = EmuModel.from_formula(plan.formula, study.samples, counts=counts, groups=groups)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        table = model.fit(constraint).score_test("x", n_jobs=1).table
    bias = table.loc[table["prevalence"] >= 0.3, "estimate"].median()
    warned = any(each.category is DataWarning for each in caught)
    return {**score(study, table), "bias": bias, "warned": warned}


def table():
    for setting in SETTINGS:
        found = run(replicate, 40, True, setting=setting).astype(float).mean()
        yield {
            "setting": setting,
            "any false": f"{found['any']:.2f}",
            "p < 0.05": f"{found['p05']:.3f}",
            "bias of common taxa": f"{np.round(found['bias'], 2) + 0:.2f}",
            "warned": f"{found['warned']:.2f}",
        }


if __name__ == "__main__":
    save("thresholds", table())
