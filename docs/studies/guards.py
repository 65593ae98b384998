"""What each guard is for: its scenario, on the same studies with it and without it.

Words on the command line select guards by their names in ``tests/benchmarks/mutate.py``.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import designs
import null_studies
from designs import CROSSED, OWN, SMALL, TWO, Design, grid, listed
from null_studies import Plan, matched_sets
from real_tables import PLANS
from replicates import run, save

sys.path.append(str(Path(__file__).parents[2] / "tests" / "benchmarks"))
from mutate import faulty_copy

# The margin that "3 v 3" shows is too small to see in 80 studies.
STUDIES, MORE_STUDIES = 80, {"3 v 3": 600}
SCENARIOS = PLANS | SMALL | CROSSED | {
    "3 noisy v 7": Design(
        listed(x=[1] * 3 + [0] * 7, k=range(10)), "~ x", others=("k == 0", "k == 1", "k == 2")
    ),
    "4 v 4, tenfold gap": Design(grid(4, x=TWO), "~ x", depth="1 - 0.9 * x"),
    "five taxa": Design(grid(10, x=TWO), "~ x", taxa=5),
    "matched sets": Plan((), "set", labels=matched_sets),
    "2 x 2, one cell very shallow": PLANS["2 x 2, one cell shallow"]._replace(depth=0.05),
    "one site's cases very shallow": PLANS["one site's cases shallow"]._replace(depth=0.05),
}  # fmt: skip
MEASURES = {
    "any": "null studies with a discovery",
    "small": "null p-values below 0.01",
    "fdr": "false discovery rate",
    "power": "power",
    "covers": "coverage of separated taxa",
}
# Each guard's test, its scenario, and what goes wrong without it.
GUARDS = {
    "thinning": ("shift", "4 v 4, tenfold gap", "small"),
    "depth caps": ("shift", "shallow", "any"),
    "depth caps in context": ("shift", "2 x 2, one cell very shallow", "power"),
    "uneven slopes": ("shift", "one site's cases very shallow", "any"),
    "emptied taxon": ("shift", "three groups, one shallow", "any"),
    "denoiser": ("shift", "denoised", "any"),
    "allowed effects": ("shift", "2 x 2 of 5", "any"),
    "close trimming": ("shift", "one way", "fdr"),
    "noisy reference": ("shift", "five taxa", "any"),
    "smoothing": ("shift", "10 v 10", "covers"),
    "ridge": ("shift", "2 x 2 x 2 of 3", "small"),
    "matched sets": ("shift", "matched sets", "any"),
    "own sandwich": ("shift", "continuous", "power"),
    "Welch": ("shift", "3 noisy v 7", "any"),
    "margins of the pool": ("shift", "3 noisy v 7", "fdr"),
    "deviations of the pool": ("shift", "3 v 3", "any"),
    "shortfall": ("permutation", "paired, shallow", "small"),
    "lost skewness": ("permutation", "30 deep v 60", "any"),
    "blooms": ("permutation", "bloom", "power"),
}


def replicate(rng, number, scenario, test, signal, intervals):
    setting, (name, options) = SCENARIOS[scenario], OWN[test]
    source = null_studies if isinstance(setting, Plan) else designs
    study = source.draw(setting, number, signal, rng)
    results = source.fit(study, test == "permutation")
    term = setting.term if source is null_studies else setting.hypothesis
    strata = getattr(setting, "strata", None)
    tests = getattr(results, name)(term, strata=strata, intervals=intervals, n_jobs=1, **options)
    judged = designs.judge(study, tests.table.drop(columns="lower", errors="ignore"))
    judged["small"] = (tests.table["pvalue"] < 0.01).mean()
    if intervals:
        table = tests.table.query("flag == 'separated'")
        truth = study.truth[table.index]
        judged["covers"] = ((table["lower"] <= truth) & (truth <= table["upper"])).mean()
    return judged


def measured(test, scenario, signal, intervals, folder=""):
    """Run a scenario in a fresh process, on the package in this ``folder``."""
    setting = {"scenario": scenario, "test": test, "signal": signal, "intervals": intervals}
    command = [sys.executable, __file__, "--measure", json.dumps(setting)]
    # One process a run spares the workers' imports. The runs share the cores.
    code = {"LOKY_MAX_CPU_COUNT": "1"} | ({"PYTHONPATH": folder} if folder else {})
    return json.loads(subprocess.check_output(command, env=os.environ | code))


def row(guard):
    test, scenario, measure = GUARDS[guard]
    setting = test, scenario, measure not in ("any", "small"), measure == "covers"
    with faulty_copy(guard) as folder:
        found = {"with": measured(*setting), "without": measured(*setting, folder)}
    rates = {key: f"{each[measure]:.1%}" for key, each in found.items()}
    print(guard, rates, file=sys.stderr)
    return {
        "guard": guard,
        "test": test,
        "scenario": scenario,
        "measure": MEASURES[measure],
    } | rates


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        given = json.loads(sys.argv[2])
        table = run(replicate, MORE_STUDIES.get(given["scenario"], STUDIES), True, **given)
        print(json.dumps(table.astype(float).mean().to_dict()))
    else:
        chosen = [name for name in GUARDS if not sys.argv[1:] or name in sys.argv]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            save("guards", pool.map(row, chosen), ["guard"])
