from itertools import product

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from emu_stats import DataWarning, InputError
from emu_stats.permutation.exchange import choose_exchange

from .. import oracle
from ..studies import asked, fit, scheme, small_study, sparse_study, time_series

METHODS = ["permutation_test", "shift_test"]
QUIET = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")


@QUIET
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("formula", "term", "kept"),
    [
        ("~ treated + late", "treated", "t >= 0"),
        ("~ exposed", "exposed", "t >= 0"),
        ("~ t", "t", "t >= 0"),
        ("~ arm * t", "arm:t", "arm == 0 or t < 0.3"),
        ("~ arm * t", "arm:t", "subject % 5 > 0 or t < 0.5"),
    ],
)
@pytest.mark.slow
def test_serially_correlated_counts_keep_the_level(method, formula, term, kept):
    pvalues = []
    for counts, samples in map(time_series, range(24)):
        results = fit(counts, samples.query(kept), formula, groups="subject")
        pvalues += list(getattr(results, method)(term, permutations=1000, intervals=False).pvalues)
    assert 0.01 < np.mean(np.less(pvalues, 0.05)) < 0.075
    assert np.mean(np.less(pvalues, 0.005)) < 0.01


@QUIET
@pytest.mark.parametrize("method", METHODS)
def test_rare_taxa_in_matched_sets_keep_the_level(method):
    pvalues = []
    for seed in range(4):
        counts, samples = sparse_study(seed, 160, first=40)
        samples["set"] = np.arange(160) % 40
        tests = getattr(fit(counts, samples, "~ group", groups="set"), method)(
            "group", intervals=False
        )
        pvalues += list(tests.pvalues)
    assert "reversed" in scheme(tests)
    assert np.less(pvalues, 0.005).sum() <= 6


def test_strata_say_that_a_clusters_samples_are_exchangeable(counts, samples):
    counts["t1"] *= np.where(samples["group"] == "b", 20, 1)
    results = fit(counts, samples, "~ group", groups="site")
    with pytest.warns(DataWarning, match="only 8 permutations.*strata='site' shuffles them"):
        flipped = results.permutation_test("group")
    assert scheme(flipped) == "each cluster's labels kept or reversed together: 3 clusters (site)"
    shuffled = results.permutation_test("group", strata="site")
    assert scheme(shuffled) == "labels shuffled, within strata of site"
    assert "strata=" not in str(shuffled)
    unclustered = fit(counts, samples, "~ group").permutation_test("group", strata="site")
    assert shuffled.pvalues.tolist() == unclustered.pvalues.tolist()
    assert shuffled.pvalues["t1"] < 0.05 < flipped.pvalues["t1"]


def test_exchanged_arms_give_the_column_of_a_design_built_anew():
    counts, samples = time_series(0)
    exchange = choose_exchange(
        asked(fit(counts, samples, "~ arm * t", groups="subject"), "arm:t"), None
    )
    comparison, samples = exchange.comparison, samples.iloc[exchange.directions.order]
    assert exchange.shuffling[:3] == ("clusters", 16, "subject")
    draws = comparison.scheme.random(np.random.default_rng(0), 5)
    subject, null = comparison.clusters.codes, patsy.dmatrix("~ C(subject) + t", samples)
    arms = samples["arm"].groupby(subject).first().to_numpy()
    for draw, x in zip(draws, comparison.permuted(draws, 0).T, strict=True):
        column = arms[draw][subject] * samples["t"].to_numpy()
        assert_allclose(x, oracle.residual(column, np.asarray(null)), atol=1e-9)


@QUIET
@pytest.mark.parametrize(
    "kept", ["arm == 0 or t < 0.3", "subject % 3 > 0 or subject > 8 or t < 0.5"]
)
def test_a_label_never_goes_to_a_subject_with_another_follow_up(kept):
    counts, samples = time_series(0)
    results = fit(counts, samples.query(kept), "~ arm * t", groups="subject")
    comparison = choose_exchange(asked(results, "arm:t"), None).comparison
    draws = comparison.scheme.random(np.random.default_rng(0), 50)
    sizes = comparison.clusters.sizes
    assert (sizes[np.maximum(draws, ~draws)] == sizes).all()
    assert (draws < 0).any()
    assert_allclose(comparison.permuted(np.arange(16)[None], 0), comparison.x, atol=1e-9)


@QUIET
@pytest.mark.parametrize("method", METHODS)
def test_a_taxon_seen_once_at_nearly_the_latest_time_ends_no_run(method):
    counts, samples = time_series(1, J=12)
    samples["t"] = np.random.default_rng(1).permutation(160) / 159
    for _, arm in samples.groupby("arm"):
        for reads, label in product((1, 4, 30), arm["t"].nlargest(3).index):
            counts[f"{reads} in {label}"] = reads * (counts.index == label)
    results = fit(counts, samples, "~ arm * t", groups="subject")
    assert (getattr(results, method)("arm:t").pvalues[12:] > 0.05).all()


@pytest.mark.parametrize("method", ["shift_test", "permutation_test"])
def test_two_levels_that_share_clusters_only_with_a_third(method):
    counts, samples = small_study(n=36, J=20)
    samples["diet"] = list("bbbbbbbacbbaaaabaaaaaabaababbaaabbbb")
    results = fit(counts, samples, "~ diet + x", groups="cage")
    tests = getattr(results, method)("diet[T.c]", intervals=False)
    assert "among whole clusters" in scheme(tests)
    assert tests.pvalues.notna().all()
    with pytest.raises(InputError, match="no labels can be shuffled"):
        getattr(results, method)("diet[T.c]", strata=np.arange(36) % 5 == 0)
