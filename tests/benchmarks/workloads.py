"""The benchmark's tables, and the work that is timed.

Each kind of work gives the function to time. One that times itself returns its seconds.
"""

import os
import tempfile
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


def reports(samples, species=5000):
    """Kraken's reports, each of which lacks a tenth of the species."""
    rng, texts = np.random.default_rng(0), []
    for reads in rng.poisson(50, (samples, species)) * (rng.random((samples, species)) < 0.9):
        lines = [f"0.01\t{n}\t{n}\tS\t{j + 2}\t  Species {j}" for j, n in enumerate(reads) if n]
        texts.append("\n".join([f"100.00\t{reads.sum()}\t0\tG\t1\tGenus", *lines]))
    return (texts,)


def merge(texts):
    def work():
        with tempfile.TemporaryDirectory() as folder:
            while texts:
                Path(folder, f"s{len(texts)}.kreport").write_text(texts.pop())
            start = time.perf_counter()
            read_counts(folder, rank="species")
            return time.perf_counter() - start

    return work


def fit(counts, samples, formula):
    results = EmuModel.from_formula(formula, samples, counts=counts).fit()
    assert results.converged
    return results


def fit_and_summary(*data):
    return lambda: fit(*data).summary_frame()


def score(*data):
    def work():
        assert fit(*data).score_test("Group").table["converged"].all()

    return work


def one_call(counts, samples, formula):
    # The package imports each name when it is first asked for.
    return partial(emu_stats.differential_abundance, formula, samples, counts=counts)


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
    "100 x 100,000": with_signal(100, 100_000, 3),
    "5,000 x 1,000": with_signal(5000, 1000, 12),
    "200 reports": partial(reports, 200),
    "2,000 reports": partial(reports, 2000),
}
WORK = {
    "differential_abundance": one_call,
    "fit and summary_frame": fit_and_summary,
    "fit and score tests": score,
    "read_counts": merge,
    "ancombc2": ancom,
    "PyDESeq2": deseq2,
}
