import numpy as np
import pytest

from emu_stats import DataWarning, EmuModel, Reference, __version__

from ..studies import fit


def test_methods_tell_what_was_run(counts, samples):
    counts.iloc[3:, 4] = 0
    with pytest.warns(DataWarning, match="Dropped 1 taxon"):
        results = fit(counts, samples, "~ group * site + bs(x, df=3)", min_prevalence=0.2)
    text = results.permutation_test(
        "group", at={"site": "skin"}, rng=7, permutations=5000
    ).methods()
    for phrase in (
        f"emu_stats {__version__}",
        "group, site, a spline of x and the interaction of group and site",
        "1 taxon (seen in under 20% of samples) gave 24 samples and 5 taxa",
        "group b against group a, where site is skin",
        "emu_stats' own, and is not part of the published method",
        f"up to 5,000 random permutations (seed 7, NumPy {np.__version__})",
        "labels shuffled",
        "over 5 tests by the Benjamini-Hochberg",
        "doi:10.1093/biomet/asag009",
    ):
        assert phrase in text


def test_methods_claim_nothing_that_was_not_run(counts, samples):
    model = EmuModel.from_formula("~ x", samples, counts=counts, groups="cage")
    results = model.fit(Reference("t0"), penalize=False, cov_type="robust")
    text = results.score_test(
        "x", ["t0", "t1"], value=np.log(2), correction=None, guard=False
    ).methods()
    for phrase in (
        "unpenalized", "the reference taxon 't0'", "12 clusters (cage)", "robust score test",
        "fold change of 2.00 as the null", "Only 2 of the taxa", "1 test gave no p-value",
        "not adjusted",
    ):  # fmt: skip
        assert phrase in text
    assert not any(word in text for word in ("Firth", "permutation", "Benjamini", "Filters"))
