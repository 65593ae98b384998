"""Type 1 error of other Python methods, on the first 200 null data sets of the paper's table."""

from itertools import product

import numpy as np
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats
from replicates import DISTRIBUTIONS, null_taxon, pvalues, rate, run, save
from scipy.stats import ttest_ind
from skbio.stats.composition import ancombc2

from emu_stats import EmuModel, simulate_study


def score(counts, samples, taxon):
    results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
    return pvalues(results, "group", taxon)["score"]


def deseq2(counts, samples, taxon):
    # The default size factors need a taxon without zeros, which sparse tables lack.
    data = DeseqDataSet(
        counts=counts, metadata=samples, design="~group", size_factors_fit_type="poscounts",
        n_cpus=1, quiet=True,
    )  # fmt: skip
    data.deseq2()
    tests = DeseqStats(data, ["group", "treated", "control"], n_cpus=1, quiet=True)
    tests.run_wald_test()
    return tests.p_values[taxon]


def ancom(counts, samples, taxon):
    return ancombc2(counts, samples, "group").result.loc[(taxon, "group[T.treated]"), "pvalue"]


def clr_t_test(counts, samples, taxon):
    logs = np.log(counts + 1)
    ratio, treated = logs[taxon] - logs.mean(axis=1), samples["group"] == "treated"
    return ttest_ind(ratio[treated], ratio[~treated], equal_var=False).pvalue


METHODS = {"score test": score, "PyDESeq2": deseq2, "ancombc2": ancom, "CLR t-test": clr_t_test}


def replicate(rng, distribution, J, n, effect):
    counts, samples, _ = simulate_study(n, J, effect=effect, distribution=distribution, rng=rng)
    taxon, found = null_taxon(counts), {}
    for name, method in METHODS.items():
        try:
            found[name] = method(counts.loc[:, counts.any()], samples, taxon)
        except (ValueError, KeyError, np.linalg.LinAlgError):
            found[name] = np.nan
    return found


def table():
    for distribution, n in product(DISTRIBUTIONS, (10, 50, 250)):
        found = run(replicate, 200, distribution=distribution, J=50, n=n, effect=0)
        rates = {name: rate(found[name] <= 0.05) for name in METHODS}
        failures = " / ".join(str(found[name].isna().sum()) for name in METHODS)
        yield {"counts": DISTRIBUTIONS[distribution], "n": n, **rates, "failed": failures}


if __name__ == "__main__":
    save("peers", table())
