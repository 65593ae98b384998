import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from emu_stats import EmuModel, InputError, Reference, TaxonTests

from ..studies import paper_fit, small_study, sparse_study


def refitted(counts, samples, formula, constraint, groups, term):
    """Each estimate less that of a whole new fit without one unit, in standard errors."""
    whole = paper_fit(counts, samples, formula, constraint, groups=groups).wald_test(term).table
    units, moves = samples[groups] if groups else samples.index.to_series(), []
    for unit in units.unique():
        rest = paper_fit(
            counts[units != unit], samples[units != unit], formula, constraint, groups=groups
        )
        moves.append((whole["estimate"] - rest.wald_test(term).table["estimate"]) / whole["se"])
    return np.array(moves)


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.parametrize(
    ("formula", "term", "groups", "constraint"),
    [
        ("~ group", "group", None, "smoothed_median"),
        ("~ group", "group", "subject", "mean"),
        ("~ group + x", "group", None, "smoothed_median"),
        ("~ group + x", "x", "subject", "mean"),
    ],
)
def test_dfbetas_against_real_refits_on_a_skewed_table(formula, term, groups, constraint):
    counts, samples = sparse_study(n=40, J=80)
    counts = counts.loc[:, (counts > 0).sum() >= 8]
    found = (
        paper_fit(counts, samples, formula, constraint, groups=groups).get_influence().dfbetas(term)
    )
    expected = refitted(counts, samples, formula, constraint, groups, term)
    assert list(found.index) == list(samples[groups].unique() if groups else samples.index)
    # The sandwich's contributions alone could never pass 1.
    assert np.abs(expected).max() > 2
    assert np.std(found.to_numpy() - expected) < 0.2 * np.std(expected)


@pytest.mark.parametrize("penalize", [True, False])
def test_a_reference_taxon_moves_every_estimate(penalize):
    counts, samples = small_study(n=30, zeros=0)
    counts.iloc[3, 0] *= 30
    model = EmuModel.from_formula("~ group", samples, counts=counts)
    found = (
        model.fit(Reference("t0"), penalize=penalize, cov_type="robust")
        .get_influence()
        .dfbetas("group")
    )
    expected = refitted(counts, samples, "~ group", Reference("t0"), None, "group")
    assert found["t0"].isna().all()
    assert_allclose(found.iloc[:, 1:], expected[:, 1:], atol=0.05)


def test_summaries_name_the_sample_that_drives_a_discovery():
    counts, samples = small_study(n=40, J=12, zeros=0)
    counts["t3"] = 20
    counts.loc["s-05", "t3"] = 20_000
    results = paper_fit(counts, samples, "~ group")
    tests = results.wald_test("group")
    slices = [pickle.dumps(results.wald_test("group", counts.columns[k::2])) for k in (0, 1)]
    for summary in (
        tests.summary(),
        results.summary(fdr=0.1),
        TaxonTests.combine(map(pickle.loads, slices)).summary(),
    ):
        marked = [row for row in summary.as_csv().splitlines() if row.endswith('"one_sample"')]
        assert [row[:4] for row in marked] == ['"t3"']
        assert "They are t3. The column driven_by names each sample: 's-05'" in summary.as_csv()
        assert "s{-}05" not in summary.as_latex()
    assert (tests.qvalues <= 0.1).sum() > 2


def test_a_joint_hypothesis_has_no_dfbetas(sites):
    with pytest.raises(InputError, match="one coefficient"):
        sites.get_influence().dfbetas("site")
