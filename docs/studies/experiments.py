"""Error rates, power and coverage in small and in crossed experiments, laid out on real tables."""

import sys

import numpy as np
import pandas as pd
import peers
from designs import CROSSED, LIMITS, OWN, SMALL, draw, fit, judge, tested
from methods import need_estimates, peer
from null_studies import Plan, Study
from replicates import chosen, run, save
from scipy.stats import false_discovery_control

STUDIES, FOR_SLOW_PEERS = 80, 40
# This experiment is so common that its rates must be known more closely.
MORE_STUDIES = {"three groups of 3, pairwise": 400}
# Intervals are slow beside allowed effects, so there this many taxa of each kind get them.
INVERTED = 8
# The promised rate plus two Monte Carlo errors of a share of 80 studies.
FAULT = 0.167
PEERS = {"Wilcoxon": peers.wilcoxon, "PyDESeq2": peers.deseq2, "ancombc2": peers.ancombc2}
WANTED = chosen([*OWN, *PEERS])


def by_peer(experiment, name):
    counts, samples, design, truth = experiment
    plan = Plan((), formula=design.formula.replace("z", "batch"))
    study = Study(counts, samples.rename(columns={"z": "batch"}), plan, truth)
    table = peer(PEERS[name])(study, None)[["pvalue"]].set_axis(["qvalue"], axis=1).dropna()
    if len(table):
        table["qvalue"] = false_discovery_control(table["qvalue"])
    return table.reindex(counts.columns)


def replicate(rng, number, designs, name, methods, signal):
    # The seed depends on all the ``methods``, so that a run of some has the same studies.
    methods = chosen([*methods, "jackknife"])
    design = {"small": SMALL, "limits": LIMITS, "crossed": CROSSED}[designs][name]
    experiment, judged = draw(design, number, signal, rng), {}
    results = fit(experiment, need_estimates(set(methods) & set(OWN)))
    changed = experiment.truth != 0
    for method in methods:
        if method in PEERS:
            slow = method != "Wilcoxon" and number >= FOR_SLOW_PEERS
            found = {} if slow else judge(experiment, by_peer(experiment, method))
        else:
            test, options = OWN[method]
            whole = signal and designs != "crossed" and method == "shift"
            if method != "jackknife":
                options = options | {"intervals": whole}
            found = judge(experiment, tested(experiment, results, test, **options))
            if signal and designs == "crossed" and method == "shift":
                common = changed[(experiment.counts > 0).mean() >= 0.2]
                few = common.sample(frac=1, random_state=rng).groupby(changed).head(INVERTED).index
                inverted = options | {"taxa": few, "intervals": True}
                some = judge(experiment, tested(experiment, results, test, **inverted))
                found = some | found
        judged |= {(method, key): value for key, value in found.items()}
    return judged


def percent(value, marked=False):
    text = f"{value:.0%}" if np.isfinite(value) else "none"
    return f"**{text}**" if marked and value > FAULT else text


def coverage(signal, method):
    covers = [signal.get((method, key)) for key in ("covers", "covers changed")]
    return "joint test" if None in covers else " / ".join(map(percent, covers))


def rows(designs, names, methods):
    for name in names:
        setting = {"designs": designs, "name": name, "methods": methods}
        null, signal = (
            run(replicate, MORE_STUDIES.get(name, STUDIES), True, signal=k, **setting)
            .astype(float)
            .mean()
            .to_dict()
            for k in (0, 1)
        )
        row = {"design": name}
        for method in chosen([*methods, "jackknife"]):
            rates = (percent(null[method, "any"], True), percent(signal[method, "fdr"], True))
            row[method] = " / ".join([*rates, percent(signal[method, "power"])])
        if "shift" in WANTED:
            row["coverage"] = coverage(signal, "shift")
        if "jackknife" in WANTED:
            row["jackknife's coverage"] = coverage(signal, "jackknife")
        print(pd.Series(row).to_dict(), flush=True)
        yield row


TABLES = {
    "crossed": (CROSSED, ("shift", "permutation")),
    "limits": (LIMITS, ["shift"]),
    "small": (SMALL, ("shift", *PEERS)),
}

if __name__ == "__main__":
    for designs in [each for each in sys.argv if each in TABLES] or TABLES:
        save(f"experiments_{designs}", rows(designs, *TABLES[designs]), ["design"])
