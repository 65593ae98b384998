"""The test of the whole community beside scikit-bio's PERMANOVA, with random and real labels."""

import designs
import null_studies
import numpy as np
from real_labels import TASKS
from replicates import run, save
from scipy.spatial.distance import pdist
from skbio import DistanceMatrix
from skbio.stats.distance import permanova

from emu_stats import differential_abundance

NULL_STUDIES, DRAWS, LEVEL = 200, 50, 0.05
NULLS = {
    "6 v 6": designs.SMALL["6 v 6"],
    "4 v 4, one group shallow": designs.SMALL["4 v 4, one group shallow"],
    "30 v 30": null_studies.SCENARIOS["30 v 30"],
    "30 v 30, one group shallow": null_studies.SCENARIOS["shallow"],
    "20 deep v 120": null_studies.HARDER["20 deep v 120"],
    "40 v 40, confounded by a batch": null_studies.SCENARIOS["confounded"],
    "10 families v 20": null_studies.SCENARIOS["clustered"],
}
# Each group's size is small enough that no test always rejects.
SIZES = dict(zip(TASKS, (25, 40, 20, 4, 4, 4), strict=True))
MORE_TASKS = {
    "biochar in soil": ("soil", "visit > 0 and amendment in (0, 1)", "amendment == 1", 8),
    "intermediate Nugent score": ("ravel", "nugent <= 6", "nugent >= 4", 6),
    "infants' second year": ("infants", "200 <= day < 330 or 365 <= day < 550", "day >= 365", 10),
    "diet of mice": ("mice", "day > 22", "diet == 'western'", 4),
}
REAL = {name: (*TASKS[name][:3], size) for name, size in SIZES.items()} | MORE_TASKS


def rejections(counts, samples, formula="~ x", groups=None):
    """PERMANOVA is run as papers run it, on the labels alone."""
    tests = differential_abundance(
        formula, samples, counts=counts, groups=groups, intervals=False, permutations=999, n_jobs=1
    )
    found = {"emu_stats": tests.community["pvalue"].iloc[0]}
    logs = np.log(counts.to_numpy() + 0.5)
    distances = {
        "Bray-Curtis": pdist(counts.div(counts.sum(axis=1), axis=0), "braycurtis"),
        "Aitchison": pdist(logs - logs.mean(axis=1, keepdims=True)),
    }
    for name, values in distances.items():
        result = permanova(DistanceMatrix(values), samples["x"].to_numpy(), seed=0)
        found[name] = result["p-value"]
    return {name: pvalue <= LEVEL for name, pvalue in found.items()}


def null(rng, number, name):
    if isinstance(design := NULLS[name], designs.Design):
        return rejections(*designs.draw(design, number, False, rng)[:2])
    study = null_studies.draw(design, number, False, rng)
    return rejections(study.counts, study.samples, design.formula, design.unit)


def real(rng, task):
    name, included, cases, size = REAL[task]
    counts, samples = null_studies.real_table(name)
    x = samples.query(included).eval(cases).astype(int).rename("x")
    drawn = x.groupby(x).sample(size, random_state=rng)
    counts = counts.loc[drawn.index]
    return rejections(counts.loc[:, counts.any()], drawn.to_frame())


def percent(shares):
    return shares.map("{:.0%}".format).to_dict()


if __name__ == "__main__":
    nulls = {name: run(null, NULL_STUDIES, True, name=name).mean() for name in NULLS}
    save("community_null", ({"design": name, **percent(each)} for name, each in nulls.items()))
    found = {f"{k}, {n} v {n}": run(real, DRAWS, task=k).mean() for k, (*_, n) in REAL.items()}
    found["mean"] = sum(found.values()) / len(found)
    save("community_real", ({"study": name, **percent(each)} for name, each in found.items()))
