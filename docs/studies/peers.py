"""Other Python methods, each as a function from a study to its estimates and p-values."""

import numpy as np
import pandas as pd
from scipy import stats


def covariates(study):
    """Return the design's variables, x first, with a term for the pairs where there are any."""
    names = [name for name in ("batch", "study") if name in study.plan.formula]
    names += ["subject"] if study.plan.unit == "subject" else []
    others = [pd.get_dummies(study.samples[name], drop_first=True) for name in names]
    design = pd.concat([study.samples["x"], *others], axis=1).astype(float)
    return design.set_axis(["x", *(f"v{k}" for k in range(1, design.shape[1]))], axis=1)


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
    return pd.DataFrame({"estimate": (x - x.mean()) @ shares.rank(), "pvalue": found})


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
    return tests.results_df.rename(columns={"log2FoldChange": "estimate"})


def ancombc2(study):
    """Run scikit-bio's implementation with its defaults. Pairs are ignored."""
    from skbio.stats import composition

    design = covariates(study._replace(plan=study.plan._replace(unit=None)))
    found = composition.ancombc2(study.counts, design, "+".join(design)).result.xs("x", level=1)
    return found.rename(columns={found.columns[0]: "estimate"})
