"""Error rates and power on real tables with random labels, beside other methods.

Each run replaces its own rows of the results, so a part can be repeated alone.
"""

import argparse

import pandas as pd
from methods import METHODS, SLOW, need_estimates
from null_studies import HARDER, REPEATED, SCENARIOS, draw, fit, score
from replicates import RESULTS, run

PLANS = SCENARIOS | HARDER | REPEATED
STUDIES, FOR_SLOW_PEERS = 80, 40
# The harder designs for which the score test has its guard.
UNEQUAL = ("20 deep v 120", "20 shallow v 120")


def applies(method, scenario):
    if "reference" in method:
        return scenario in ("30 v 30", "shallow", "paired")
    if method in SLOW:
        # Neither has a joint test of a factor.
        return scenario in SCENARIOS and scenario != "three groups"
    if "score" in method and scenario in UNEQUAL:
        return True
    return method in ("shift", "permutation", "jackknife") or (
        scenario in SCENARIOS and "shares" not in method
    )


def rows(scenario, methods):
    def replicate(rng, number, scenario, signal):
        study = draw(PLANS[scenario], number, signal, rng)
        results, judged = fit(study, need_estimates(methods)), {}
        for name in methods:
            if name in SLOW and number >= FOR_SLOW_PEERS:
                continue
            table = METHODS[name](study, results)
            judged |= {(name, key): value for key, value in score(study, table).items()}
            judged[name, "failed"] = table["pvalue"].isna().all()
        return judged

    null, signal = (
        run(replicate, STUDIES, True, scenario=scenario, signal=s).astype(float)
        for s in (False, True)
    )
    for name in methods:
        yield {
            "scenario": scenario,
            "method": name,
            "any false": null[name, "any"].mean(),
            "p < 0.05": null[name, "p05"].mean(),
            "FDR": signal[name, "fdr"].mean(),
            "power": signal[name, "power"].mean(),
            "failed": int(null[name, "failed"].sum() + signal[name, "failed"].sum()),
        }


def update(found):
    path, keys = RESULTS / "real_tables.csv", ["scenario", "method"]
    table = pd.concat([pd.read_csv(path), found]).drop_duplicates(keys, keep="last")
    order = [(scenario, method) for scenario in PLANS for method in METHODS]
    table = table.set_index(keys)
    table.loc[[key for key in order if key in table.index]].round(4).to_csv(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--scenarios", nargs="+", choices=PLANS, default=PLANS)
    given = parser.parse_args()
    for scenario in given.scenarios:
        if methods := [name for name in given.methods if applies(name, scenario)]:
            found = pd.DataFrame(rows(scenario, methods))
            print(found.round(3).to_string(index=False), flush=True)
            update(found)
