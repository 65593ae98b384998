"""Print run time and peak memory for each workload: ``python tests/benchmarks/run.py``.

Each workload runs in a fresh process, with default settings. Times leave out imports,
reading and simulation. Set EMU_STATS_DATA for the rows on the Wirbel study, and install
the extra ``studies`` for those of other packages. Words on the command line select rows.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import psutil
from threadpoolctl import threadpool_limits

from emu_stats import EmuModel, differential_abundance, read_counts, read_samples, simulate_study

WIRBEL_FORMULA = (
    "~ C(Group, Treatment('CTR')) + bs(Age, degree=1, knots=[64])"
    " + bs(BMI, degree=1, knots=[24.7]) + Gender + Study + Sampling"
)
FEW_TAXA = slice(0, 845, 170)
LONG_SECONDS = 30


def wirbel():
    folder = Path(os.environ["EMU_STATS_DATA"]) / "wirbel"
    return read_counts(folder / "counts.csv"), read_samples(folder / "samples.csv"), WIRBEL_FORMULA


def simulated(n, J, p, changed=None):
    """The paper's design, or with a share of taxa ``changed`` tenfold and the rest not at all."""
    rng = np.random.default_rng(0)
    samples = pd.DataFrame(rng.normal(size=(n, p - 2))).add_prefix("x")
    samples.insert(0, "Group", np.repeat(["a", "b"], n // 2))
    formula = "~ " + " + ".join(samples)
    design = patsy.dmatrix(formula, samples, return_type="dataframe")
    truth = simulate_study(design=design[:2], n_taxa=J, rng=0).coefficients
    if changed is not None:
        truth.iloc[1] = np.log(10) * rng.choice(
            [-1, 0, 1], J, p=[changed / 2, 1 - changed, changed / 2]
        )
    truth.iloc[2:] = rng.normal(0, 0.2, (p - 2, J))
    return simulate_study(design=design, coefficients=truth, rng=rng).counts, samples, formula


def with_signal(n, J, p):
    return partial(simulated, n, J, p, changed=0.2)


def paired(pairs, J):
    counts, samples, formula = simulated(2 * pairs, J, 2, changed=0.2)
    return counts, samples.assign(subject=np.arange(2 * pairs) % pairs), formula


def fit(counts, samples, formula, **options):
    groups = "subject" if "subject" in samples else None
    results = EmuModel.from_formula(formula, samples, counts=counts, groups=groups).fit(**options)
    return results, "" if results.converged else "not converged"


def wald(*data, **options):
    def work():
        results, note = fit(*data, **options)
        results.conf_int()
        return note

    return work


def score(*data, with_fit=True, taxa=slice(None), solver="newton"):
    fitted = None if with_fit else fit(*data)

    def work():
        results, note = fitted or fit(*data)
        table = results.score_test("Group", results.model.endog_names[taxa], solver=solver).table
        return f"{table['converged'].sum():,} of {len(table):,} converged {note}".strip()

    return work


def relabelled(method, *data, with_fit=True, intervals=True):
    fitted = None if with_fit else fit(*data)

    def work():
        results, note = fitted or fit(*data)
        table = getattr(results, method)("Group", intervals=intervals).table
        return f"{(table['qvalue'] <= 0.1).sum():,} discoveries {note}".strip()

    return work


def one_call(counts, samples, formula, variables=0):
    values = np.random.default_rng(0).normal(size=(len(samples), variables))
    screen = pd.DataFrame(values, samples.index).add_prefix("v") if variables else None

    def work():
        tests = differential_abundance(
            formula, samples, counts=counts, screen=screen, intervals=not variables
        )
        return f"{(tests.qvalues <= 0.1).sum():,} discoveries"

    return work


def numeric_design(samples, formula):
    design = patsy.dmatrix(formula, samples, return_type="dataframe").iloc[:, 1:]
    return design.set_axis([f"x{k}" for k in range(design.shape[1])], axis=1)


def deseq2(counts, samples, formula):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    design = numeric_design(samples, formula)

    def work():
        data = DeseqDataSet(
            counts=counts, metadata=design, design="~" + "+".join(design), quiet=True,
            size_factors_fit_type="poscounts",
        )  # fmt: skip
        data.deseq2()
        DeseqStats(data, np.eye(design.shape[1] + 1)[1], quiet=True).summary()
        return "Wald tests only"

    return work


def ancom(counts, samples, formula):
    from skbio.stats.composition import ancombc2

    design = numeric_design(samples, formula)

    def work():
        ancombc2(counts, design, "+".join(design))
        return "Wald tests only"

    return work


tests_only = partial(score, with_fit=False)
shift, permutation = (partial(relabelled, f"{name}_test") for name in ("shift", "permutation"))
alone = {"with_fit": False, "intervals": False}
WORKLOADS = {
    "Wirbel: fit and every Wald interval": (wirbel, wald),
    "Wirbel: fit and shift tests": (wirbel, shift),
    "Wirbel: shift tests alone, no intervals": (wirbel, partial(shift, **alone)),
    "Wirbel: differential_abundance": (wirbel, one_call),
    "Wirbel: a screen of 50 random variables": (wirbel, partial(one_call, variables=50)),
    "Wirbel: fit and permutation tests": (wirbel, permutation),
    "Wirbel: permutation tests alone, no intervals": (wirbel, partial(permutation, **alone)),
    "Wirbel: fit and all score tests": (wirbel, score),
    "Wirbel: PyDESeq2": (wirbel, deseq2),
    "Wirbel: ancombc2": (wirbel, ancom),
    "Wirbel: coordinate fit, 30 rounds": (wirbel, partial(wald, method="coordinate", maxiter=30)),
    "Wirbel: 5 tests, Newton": (wirbel, partial(tests_only, taxa=FEW_TAXA)),
    "Wirbel: 5 tests, augmented Lagrangian": (
        wirbel,
        partial(tests_only, taxa=FEW_TAXA, solver="augmented_lagrangian"),
    ),
    "100 x 10,000, p = 2: fit and score tests": (partial(simulated, 100, 10_000, 2), score),
    "100 x 10,000, p = 3: fit and score tests": (partial(simulated, 100, 10_000, 3), score),
    "100 x 10,000, p = 3: fit and shift tests": (with_signal(100, 10_000, 3), shift),
    "100 x 10,000, p = 3: shift tests alone, no intervals": (
        with_signal(100, 10_000, 3),
        partial(shift, **alone),
    ),
    "100 x 10,000, p = 3: fit and permutation tests": (with_signal(100, 10_000, 3), permutation),
    "100 x 10,000, p = 3: permutation tests alone, no intervals": (
        with_signal(100, 10_000, 3),
        partial(permutation, **alone),
    ),
    "100 x 100,000, p = 3: fit and shift tests": (with_signal(100, 100_000, 3), shift),
    "100 x 100,000, p = 3: differential_abundance": (with_signal(100, 100_000, 3), one_call),
    "100 x 100,000, p = 3: fit and permutation tests": (with_signal(100, 100_000, 3), permutation),
    "50 pairs x 1,000: fit and shift tests": (partial(paired, 50, 1000), shift),
    "50 pairs x 1,000: fit and permutation tests": (partial(paired, 50, 1000), permutation),
    "5,000 x 1,000, p = 12: fit and shift tests": (with_signal(5000, 1000, 12), shift),
    "100 x 100,000, p = 2: fit and Wald": (partial(simulated, 100, 100_000, 2), wald),
    "100 x 100,000, p = 3: fit and Wald": (partial(simulated, 100, 100_000, 3), wald),
    "2,000 x 750, p = 13: fit and Wald": (partial(simulated, 2000, 750, 13), wald),
    "20,000 x 100, p = 5: fit and Wald": (partial(simulated, 20_000, 100, 5), wald),
}


def one_pass(counts, samples, formula):
    """Time a single-threaded exp(X @ B), in place."""
    X = np.asarray(patsy.dmatrix(formula, samples))
    B = np.random.default_rng(0).normal(0, 0.3, (X.shape[1], counts.shape[1]))
    out = np.empty(counts.shape)
    with threadpool_limits(1):
        times = timeit.repeat(
            lambda: np.exp(np.matmul(X, B, out=out), out=out), number=1, repeat=15
        )
    return float(np.median(times))


def measure(name, output):
    warnings.simplefilter("ignore")
    load, prepare = WORKLOADS[name]
    data = load()
    work, unit = prepare(*data), one_pass(*data)
    start = time.perf_counter()
    note = work()
    seconds = time.perf_counter() - start
    row = {"seconds": f"{seconds:.1f}", "passes": f"{seconds / unit:,.0f}"}
    Path(output).write_text(json.dumps({**row, "ms a pass": f"{1e3 * unit:.1f}", "note": note}))


def watch(name):
    """Run a workload, sampling the resident memory of it and its workers."""
    largest = total = 0
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "row.json"
        command = [sys.executable, __file__, "--measure", name, str(output)]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            try:
                sizes = [p.memory_info().rss for p in (process, *process.children(recursive=True))]
            except psutil.NoSuchProcess:
                continue
            largest, total = max(largest, *sizes), max(total, sum(sizes))
            time.sleep(0.1)
        row = json.loads(output.read_text()) if output.exists() else {"note": "FAILED"}
    note = row.pop("note")
    memory = {"MB, largest process": round(largest / 1e6), "MB, all": round(total / 1e6)}
    return {"work": name, **row, **memory, "note": note}


def typical(name):
    """Return the median of three runs, or the only run of a long workload."""
    rows = [watch(name)]
    if float(rows[0].get("seconds", "inf")) < LONG_SECONDS:
        rows += [watch(name), watch(name)]
    if failed := [row for row in rows if "seconds" not in row]:
        return failed[0]
    return sorted(rows, key=lambda row: float(row["seconds"]))[len(rows) // 2]


def lacks(name):
    if name.startswith("Wirbel") and "EMU_STATS_DATA" not in os.environ:
        return "EMU_STATS_DATA"
    peers = {"PyDESeq2": "pydeseq2", "ancombc2": "skbio"}
    missing = [m for word, m in peers.items() if word in name and not importlib.util.find_spec(m)]
    return missing[0] if missing else None


def main(words):
    rows = []
    for name in WORKLOADS:
        if words and not any(word in name for word in words):
            continue
        if missing := lacks(name):
            print(f"Skipped, for want of {missing}: {name}", file=sys.stderr)
        else:
            rows.append(typical(name))
            print(f"Done: {name}", file=sys.stderr)
    table = pd.DataFrame(rows)
    print(
        table.to_string(index=False) if sys.stdout.isatty() else table.to_csv(index=False), end=""
    )
    print(file=sys.stderr)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main(sys.argv[1:])
