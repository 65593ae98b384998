"""The benchmark's tables, and the work that is timed. Older releases can run this file too.

Each kind of work gives the function to time. One that times itself returns its seconds.
"""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import patsy

import emu_stats
from emu_stats import EmuModel, read_counts, read_samples, simulate_study

WIRBEL_FORMULA = (
    "~ C(Group, Treatment('CTR')) + bs(Age, degree=1, knots=[64])"
    " + bs(BMI, degree=1, knots=[24.7]) + Gender + Study + Sampling"
)
FEW_TAXA = slice(0, 845, 170)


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


def fit(counts, samples, formula):
    groups = "subject" if "subject" in samples else None
    results = EmuModel.from_formula(formula, samples, counts=counts, groups=groups).fit()
    assert results.converged
    return results


def wald(*data):
    return lambda: fit(*data).conf_int()


def summary_frame(cov_type, *data):
    """Time the table of every coefficient, without the fit."""
    return fit(*data).get_robustcov_results(cov_type).summary_frame


def score(*data, with_fit=True, taxa=slice(None), solver="newton"):
    fitted = None if with_fit else fit(*data)

    def work():
        results = fitted or fit(*data)
        tests = results.score_test("Group", results.model.endog_names[taxa], solver=solver)
        assert tests.table["converged"].all()

    return work


def permuted(method, *data):
    return lambda: getattr(fit(*data), method)("Group")


def permutation_intervals(*data):
    """Time the test with its intervals, less the test without.

    Both get only the permutations that the intervals use. More would add noise to the difference.
    """
    results = fit(*data)
    # The first test of a fit also works out its covariance.
    results.permutation_test("Group", results.model.endog_names[:1], intervals=False)

    def seconds(intervals):
        start = time.perf_counter()
        results.permutation_test("Group", permutations=2048, intervals=intervals)
        return time.perf_counter() - start

    return lambda: seconds(True) - seconds(False)


def one_call(counts, samples, formula, variables=0):
    values = np.random.default_rng(0).normal(size=(len(samples), variables))
    screen = pd.DataFrame(values, samples.index).add_prefix("v") if variables else None

    # The package imports each name when it is first asked for.
    analyse = emu_stats.differential_abundance
    return lambda: analyse(formula, samples, counts=counts, screen=screen, intervals=not variables)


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

    return work


def ancom(counts, samples, formula):
    from skbio.stats.composition import ancombc2

    design = numeric_design(samples, formula)

    return lambda: ancombc2(counts, design, "+".join(design))


TABLES = {
    "Wirbel": wirbel,
    "100 x 10,000": with_signal(100, 10_000, 3),
    "100 x 20,000": with_signal(100, 20_000, 3),
    "100 x 100,000": with_signal(100, 100_000, 3),
    "5,000 x 1,000": with_signal(5000, 1000, 12),
    "50 pairs x 1,000": partial(paired, 50, 1000),
}
five_tests = partial(score, with_fit=False, taxa=FEW_TAXA)
shift, permutation = (partial(permuted, f"{name}_test") for name in ("shift", "permutation"))
WORK = {
    "differential_abundance": one_call,
    "a screen of 50 variables": partial(one_call, variables=50),
    "the plain fit": lambda *data: partial(fit, *data),
    "the jackknife's summary_frame": partial(summary_frame, "HC3"),
    "fit and Wald intervals": wald,
    "fit and score tests": score,
    "fit and shift tests": shift,
    "fit and permutation tests": permutation,
    "the permutation test's intervals": permutation_intervals,
    "5 score tests": five_tests,
    "5 score tests by the paper's algorithm": partial(five_tests, solver="augmented_lagrangian"),
    "ancombc2": ancom,
    "PyDESeq2": deseq2,
}
