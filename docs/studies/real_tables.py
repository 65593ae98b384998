"""Error rates and power on real tables with random labels, beside other methods."""

import sys

import numpy as np
import pandas as pd
import peers
from null_studies import SCENARIOS, draw, score
from replicates import run, save

from emu_stats import EmuModel, Reference

STUDIES, FOR_SLOW_PEERS = 80, 40
# Neither has a joint test of a factor, and each takes seconds.
SLOW_PEERS = {"PyDESeq2": peers.deseq2, "ancombc2": peers.ancombc2}


def own_methods(study):
    plan = study.plan
    model = EmuModel.from_formula(
        plan.formula, study.samples, counts=study.counts, groups=plan.unit
    )
    results = model.fit()
    steady = (study.counts.loc[:, ~study.changed] > 0).sum().idxmax()
    tests = {
        "permutation": results.permutation_test("x", n_jobs=1),
        "score": results.score_test("x", n_jobs=1),
        "Wald": results.wald_test("x"),
        "permutation, one reference": results.with_constraint(Reference(steady)).permutation_test(
            "x", n_jobs=1
        ),
    }
    if len(plan.sizes) > 2:
        tests["permutation, pairwise"] = results.permutation_test_pairwise("x", n_jobs=1)
        tests["score, pairwise"] = results.score_test_pairwise("x", n_jobs=1)
    return {name: each.table["pvalue"] for name, each in tests.items()}


def replicate(rng, number, scenario, signal):
    study = draw(SCENARIOS[scenario], number, signal, rng)
    found = own_methods(study) | {"Wilcoxon": peers.wilcoxon(study)}
    if number < FOR_SLOW_PEERS and len(study.plan.sizes) < 3:
        for name, method in SLOW_PEERS.items():
            try:
                found[name] = method(study)
            except (ValueError, KeyError, np.linalg.LinAlgError):
                found[name] = pd.Series(dtype=float)
    judged = {}
    for name, pvalues in found.items():
        if pvalues.index.nlevels > 1:
            pvalues = pvalues.droplevel(0)
        judged |= {(name, key): value for key, value in score(study, pvalues).items()}
        judged[name, "failed"] = pvalues.isna().all()
    return judged


def rows(scenario):
    null, signal = (
        run(replicate, STUDIES, True, scenario=scenario, signal=s) for s in (False, True)
    )
    for name in dict.fromkeys(name for name, _ in null):
        yield {
            "scenario": scenario,
            "method": name,
            "any false": null[name, "any"].dropna().astype(float).mean(),
            "p < 0.05": null[name, "p05"].mean(),
            "FDR": signal[name, "fdr"].mean(),
            "power": np.nan if "pairwise" in name else signal[name, "power"].mean(),
            "failed": int(null[name, "failed"].sum() + signal[name, "failed"].sum()),
        }


def compact(table, methods):
    cells = table[["any false", "FDR", "power"]].map(lambda v: f"{v:.2f}".removeprefix("0"))
    wide = cells.agg(" / ".join, axis=1).unstack().reindex(table.index.unique(0))[methods]
    wide = wide.fillna("")
    power = table["power"].unstack()[methods].mean().map("{:.3f}".format)
    return pd.concat([wide, power.rename("mean power").to_frame().T]).rename_axis("scenario")


if __name__ == "__main__":
    found = []
    for scenario in SCENARIOS:
        found += rows(scenario)
        save("real_tables_all", pd.DataFrame(found).round(4))
        print(scenario, file=sys.stderr)
    table = pd.DataFrame(found).set_index(["scenario", "method"])
    own = ["permutation", "permutation, one reference", "score", "Wald"]
    save("real_tables", compact(table, own).reset_index())
    save("real_peers", compact(table, ["permutation", "Wilcoxon", *SLOW_PEERS]).reset_index())
