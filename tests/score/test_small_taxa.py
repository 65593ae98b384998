"""The tests that freeze the sample effects, against those that refit the whole table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import Mean, Reference, SmoothedMedian, TaxonTests
from emu_stats.score import small_taxa
from emu_stats.score.statistic import ScoreTester

from ..studies import fit, sparse_study


@pytest.fixture(scope="module")
def wide():
    counts, samples = sparse_study(3, n=40, J=800)
    counts.iloc[20:, :80] *= 6
    return fit(counts, samples, "~ group + x", groups=np.arange(40) // 2, cov_type="robust")


@pytest.mark.parametrize("kind", ["median", "mean", "taxon", "set"])
@pytest.mark.parametrize("hypothesis", ["group", "x"])
def test_they_agree_with_the_whole_null_fits(wide, kind, hypothesis, monkeypatch):
    names = np.array(wide.model.endog_names)
    common = list(names[np.argsort(-(wide.model.endog > 0).sum(axis=0))[:20]])
    constraints = {
        "median": None,
        "mean": Mean(),
        "taxon": Reference(common[0]),
        "set": SmoothedMedian(taxa=common),
    }
    results, taxa = wide.with_constraint(constraints[kind]), list(names[::25])
    whole_fits, real = [], ScoreTester.null_fit
    monkeypatch.setattr(ScoreTester, "null_fit", lambda *a: whole_fits.append(1) or real(*a))
    quick = results.score_test(hypothesis, taxa, guard=False, n_jobs=1).table
    assert len(whole_fits) <= 4
    monkeypatch.setattr(small_taxa, "SMALL_SHARE", 0)
    exact = results.score_test(hypothesis, taxa, guard=False, n_jobs=1).table
    errors = (quick["statistic"] - exact["statistic"]).abs() / np.maximum(1, exact["statistic"])
    assert errors.quantile(0.9) < 0.02
    assert errors.max() < 0.05
    assert_allclose(quick["loglike_drop"], exact["loglike_drop"], rtol=0.05, atol=0.01)


def test_slices_combine_and_intervals_invert(wide):
    taxa = wide.model.endog_names[:90]
    slices = [wide.score_test("group", taxa[k::3], guard=False) for k in (2, 0, 1)]
    whole = wide.score_test("group", taxa, guard=False)
    assert_frame_equal(TaxonTests.combine(slices).table, whole.table, rtol=1e-6)
    taxon = whole.table.query("prevalence > 0.5").index[0]
    ends = wide.score_conf_int("group", taxon, 0.2, guard=False).iloc[0]
    found = [wide.score_test("group", taxon, value=end, guard=False).pvalues.item() for end in ends]
    assert_allclose(found, 0.2, rtol=1e-3)
