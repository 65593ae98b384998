"""What the studies share: seeded replicates, rates with their errors, and result files."""

import sys
import warnings
import zlib
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import emu_stats

RESULTS = Path(__file__).parent / "results"
DISTRIBUTIONS = {"poisson": "Poisson", "zinb": "ZINB"}


def run(replicate, count, numbered=False, **setting):
    """Return one row for each replicate. Its seed depends only on its number and the setting."""
    key = zlib.crc32(repr(sorted(setting.items())).encode())
    task = joblib.delayed(_quietly)
    settings = [{**setting, "number": k} if numbered else setting for k in range(count)]
    rows = joblib.Parallel(n_jobs=-1)(task(replicate, [key, k], settings[k]) for k in range(count))
    return pd.DataFrame(rows)


def _quietly(replicate, seed, setting):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return replicate(np.random.default_rng(seed), **setting)
        except emu_stats.InputError as refusal:
            # The tested taxon was never seen, or a check refused. The row is counted as failed.
            print(f"Refused {setting}: {refusal}", file=sys.stderr)
            return {}


def null_taxon(counts):
    """Return the taxon that the paper tests."""
    return counts.columns[counts.shape[1] // 2 - 1]


def pvalues(results, hypothesis, taxon):
    """Return each test's p-values, NaN where a fit failed. Score and Wald are the paper's."""
    # One test at the 5% level needs few permutations.
    brief = {"permutations": 1999, "intervals": False, "n_jobs": 1}
    tests = {
        "jackknife": results.wald_test,
        "permutation": partial(results.permutation_test, **brief),
        "score": partial(results.score_test, guard=False, n_jobs=1),
        "Wald": results.get_robustcov_results("robust").wald_test,
    }
    return {
        name: tests[name](hypothesis, [taxon]).pvalues.iloc[0] if results.converged else np.nan
        for name in ONE_TAXON
    }


def rejections(found):
    """Write each test's share of p-values at most 0.05."""
    return {name: rate(found[name] <= 0.05) for name in ONE_TAXON}


def rate(events):
    """Write a share of all replicates, with its Monte Carlo standard error."""
    share = np.mean(events)
    return f"{share:.3f} \u00b1 {np.sqrt(share * (1 - share) / len(events)):.3f}"


def failed(table):
    """Count the replicates that lack any of their results."""
    return int(table.isna().any(axis=1).sum())


def chosen(methods):
    """Keep the methods that the command line names after ``--methods``, or else all."""
    named = sys.argv[sys.argv.index("--methods") + 1 :] if "--methods" in sys.argv else methods
    return [method for method in methods if method in named]


# The tests of the simulations in which one taxon is tested.
ONE_TAXON = chosen(["jackknife", "permutation", "score", "Wald"])


def save(name, rows, keys=None):
    """Write and print a table. With ``keys``, its cells replace only their own in the file."""
    table, path = pd.DataFrame(rows), RESULTS / f"{name}.csv"
    if keys and path.exists():
        new, old = table.astype(str).set_index(keys), pd.read_csv(path, dtype=str).set_index(keys)
        order = {"index": old.index.append(new.index).unique()}
        order["columns"] = list(old)
        for position, column in enumerate(new):
            if column not in old:
                order["columns"].insert(position, column)
        table = new.combine_first(old).reindex(**order).reset_index()
    table.to_csv(path, index=False)
    print(table.to_string(index=False))
