"""Discoveries with real labels, in small studies drawn from large ones.

The samples left over judge each discovery's direction. That cannot show a test to be invalid, so
these figures count only beside those of ``real_tables.py``.
"""

import numpy as np
from methods import METHODS, need_estimates
from null_studies import Plan, Study, discoveries, fit, real_table
from replicates import chosen, run, save

DRAWS, MOST_TAXA, COMMON = 10, 900, 40
COMPARED = chosen(
    [name for name in METHODS if "," not in name.replace(", shares", "") and "paper" not in name]
)
# The table, the samples that take part, the cases among them, and the size of each group.
TASKS = {
    "colorectal cancer, shotgun": ("wirbel", "Group == Group", "Group == 'CRC'", 100),
    "colorectal cancer, 16S": (
        "sze", "study == 'baxter' and group in ('cancer', 'control')", "group == 'cancer'", 70,
    ),
    "tumours": ("kostic", "tissue == tissue", "tissue == 'Tumor'", 50),
    "vaginosis": ("ravel", "nugent <= 3 or nugent >= 7", "nugent >= 7", 12),
    "weaning": ("infants", "60 <= day < 180 or 365 <= day < 550", "day >= 365", 12),
    "amended soil": ("soil", "visit > 0 and amendment in (0, 2)", "amendment == 2", 6),
}  # fmt: skip


def directions(counts, x):
    """Return the sign of each taxon's rank sum, on the scale of the commonest taxa."""
    common = counts[(counts > 0).sum().nlargest(COMMON).index]
    logs = np.log(common.where(common > 0))
    scale = np.exp((logs - logs.mean()).median(axis=1).fillna(0))
    return np.sign((x - x.mean()) @ counts.div(scale, axis=0).rank())


def replicate(rng, task):
    name, included, cases, size = TASKS[task]
    counts, samples = real_table(name)
    x = samples.query(included).eval(cases).astype(int).rename("x")
    drawn = x.groupby(x).sample(size, random_state=rng)
    seen = (counts.loc[drawn.index] > 0).sum()
    counts = counts[seen[seen > 0].nlargest(MOST_TAXA).index].astype(int)
    others = x.drop(drawn.index)
    truth = directions(counts.loc[others.index], others)
    study = Study(counts.loc[drawn.index], drawn.to_frame(), Plan((size, size)), truth)
    results, judged = fit(study, need_estimates(COMPARED)), {}
    for method in COMPARED:
        table = METHODS[method](study, results)
        found = table.loc[discoveries(table)]
        agreement = np.sign(found["estimate"]) * truth[found.index]
        judged[method] = (agreement > 0).sum()
        judged[method, "opposed"] = (agreement < 0).sum()
    return judged


def table():
    for task, (*_, size) in TASKS.items():
        mean = run(replicate, DRAWS, task=task).mean().to_dict()
        cells = {name: f"{mean[name]:.1f} ({mean[name, 'opposed']:.1f})" for name in COMPARED}
        yield {"study": f"{task}, {size} v {size}", **cells}


if __name__ == "__main__":
    save("real_labels", table(), ["study"])
