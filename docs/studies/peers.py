"""Other Python methods, each as a function from a study to its p-values."""

import numpy as np
import pandas as pd
from scipy import stats


def covariates(study):
    """Return the design's variables. These methods have no clusters, so pairs are ignored."""
    return study.samples[["x", "batch"] if "batch" in study.plan.formula else ["x"]].astype(float)


def wilcoxon(study):
    """Rank tests on proportions: signed-rank for pairs, Kruskal-Wallis, or Spearman's."""
    shares, x = study.counts.div(study.counts.sum(axis=1), axis=0), study.samples["x"]
    if study.plan.unit == "subject":
        differences = shares.mul(2 * x - 1, axis=0).groupby(study.samples["subject"]).sum()
        found = stats.wilcoxon(differences, method="approx").pvalue
    elif x.nunique() > 3:
        found = [stats.spearmanr(x, shares[taxon]).pvalue for taxon in shares]
    else:
        test = stats.mannwhitneyu if x.nunique() == 2 else stats.kruskal
        found = test(*(group.to_numpy() for _, group in shares.groupby(x))).pvalue
    return pd.Series(found, shares.columns)


def deseq2(study):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    design = covariates(study)
    # The default size factors need a taxon without zeros, which sparse tables lack.
    data = DeseqDataSet(
        counts=study.counts, metadata=design, design="~" + "+".join(design), n_cpus=1,
        size_factors_fit_type="poscounts", quiet=True,
    )  # fmt: skip
    data.deseq2()
    tests = DeseqStats(data, np.eye(design.shape[1] + 1)[1], n_cpus=1, quiet=True)
    tests.summary()
    return tests.p_values


def ancombc2(study):
    from skbio.stats import composition

    design = covariates(study)
    found = composition.ancombc2(study.counts, design, "+".join(design)).result
    return found.xs("x", level=1)["pvalue"]
