"""Each guard of the core, on a table where it acts. ``benchmarks/mutate.py`` turns them off."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from emu_stats import Mean, Reference
from emu_stats.hypotheses.question import against_common_taxa
from emu_stats.means import test as means_test
from emu_stats.permutation.depth_caps import DepthModel
from emu_stats.permutation.exchange import choose_exchange
from emu_stats.permutation.intervals import TIGHT, Estimates, agreeing, ends_by_permutation
from emu_stats.permutation.sampler import Sampler
from emu_stats.permutation.scores import ReferenceTaxa
from emu_stats.shift.prepare import prepared
from emu_stats.shift.reference import untrimmed
from emu_stats.shift.statistic import moderated_factory
from emu_stats.tested import Settings

from .. import oracle
from ..means.test_permutation import nulls_of
from ..studies import asked, fit, small_study

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
BOTH = pytest.mark.parametrize("pool", [False, True])
QUICK = {"intervals": False, "permutations": 999}


def table(depths, J=40, spread=0.4, mean=40):
    rng = np.random.default_rng(0)
    means = mean * np.exp(rng.normal(0, spread, (len(depths), J))) * np.asarray(depths)[:, None]
    return pd.DataFrame(rng.poisson(means))


def fitted(counts, formula="~ x", constraint=None, groups=None, **columns):
    return fit(counts, pd.DataFrame(columns), formula, constraint, groups=groups)


def parts(method, results, hypothesis="x"):
    """The comparison, the factory, and the statistic of every taxon under no change."""
    question = against_common_taxa(asked(results, hypothesis).with_sandwich)
    if method == "permutation":
        exchange, factory, _ = means_test._prepared(question, Settings(method=method))
    else:
        exchange = choose_exchange(question, None)
        factory = moderated_factory(prepared(question, exchange, None, 0))
    taxa = np.arange(len(question.study.taxa))
    return exchange.comparison, factory, factory.at(taxa, np.zeros((1, 1)))


@pytest.mark.parametrize(
    ("sizes", "gap", "left"), [((20, 20), 8, 2), ((20, 20), 100, 2), ((4, 56), 8, 1.25)]
)
def test_the_deeper_side_is_thinned_as_far_as_is_tolerated(sizes, gap, left):
    x = np.repeat([1, 0], sizes)
    comparison, factory, _ = parts("shift", fitted(table(np.where(x, gap, 1)), x=x))
    totals, deep = factory.data.table.Y.sum(axis=1), comparison.x[:, 0] > 0
    assert_allclose(totals[deep].mean() / totals[~deep].mean(), left, rtol=0.08)


@pytest.mark.parametrize(("formula", "term"), [("~ x", "x"), ("~ x + z", "x"), ("~ x * z", "x:z")])
def test_no_cell_has_a_higher_cap_than_the_one_that_it_is_compared_with(formula, term):
    x, z = np.arange(48) % 2, np.arange(48) // 24
    comparison = parts("shift", fitted(table(np.ones(48)), formula, x=x, z=z), term)[0]
    cells = np.unique(
        np.column_stack([comparison.columns, comparison.Q]).round(6), axis=0, return_inverse=True
    )[1].ravel()
    depths = 2.0 * (cells > 0) + np.sin(np.arange(48)) / 20
    caps = pd.Series(DepthModel(comparison).of(depths).caps).groupby(cells).mean()
    # Only the other site, which has no shallow cell, keeps its depth.
    assert_allclose(np.sort(caps), [0, 0, 2, 2] if "+" in formula else 0, atol=0.1)


@pytest.mark.filterwarnings("ignore:.*(invalid value|divide by zero):RuntimeWarning")
def test_an_underdispersed_taxon_is_discounted():
    counts, samples = small_study(3)
    counts["t5"] = (counts.sum(axis=1) / 40).round()
    results = fit(counts, samples, "~ group", Reference("t0"))
    (Q, nulls), x = nulls_of(results, 1, lambda b: b[0]), results.model.exog[:, 1]
    factors = oracle.shortfalls(Q, x, nulls)
    expected = factors * oracle.permutation_statistics(Q, x, nulls, lambda b: b[0])
    assert factors[5] < 0.8
    assert abs(expected[5]) > 0.1
    assert_allclose(
        results.permutation_test("group").table["statistic"][1:], expected[1:], atol=1e-4
    )


def test_a_small_deep_group_bounds_the_permutation_pvalue_by_the_normal_one():
    x = np.repeat([1, 0], [10, 50])
    counts = table(np.where(x, 5, 1), mean=5).assign(
        rare=np.r_[np.zeros(10), np.ones(6), np.zeros(44)]
    )
    results = fitted(counts, x=x)
    assert parts("permutation", results)[2].least_spreads[-1] == 1
    row = results.permutation_test("x", "rare", **QUICK).table.iloc[0]
    assert_allclose(row["pvalue"], 2 * stats.norm.sf(abs(row["statistic"])), rtol=1e-5)


def test_a_far_null_value_needs_a_read_to_be_expected():
    # Twelve reads in one group, and none in the other, fit any large fold change.
    x = np.repeat([0, 1], 12)
    results = fitted(table(np.ones(24)).assign(rare=1 * (np.arange(24) >= 12)), x=x)
    factory = parts("shift", results)[1]
    far = factory.at(np.array([40]), np.array([[np.log(48)]]))
    assert far.least_spreads.item() == 1
    # Only a quarter of a read is then expected in the empty group.
    assert 0 < far.observed.item() < 1
    # With two expected, none is seen in one study in seven.
    assert 1 < factory.at(np.array([40]), np.array([[np.log(6)]])).observed.item() < 1.96


def test_a_taxon_with_no_read_left_has_no_statistic():
    x = np.repeat([0, 1], 10)
    counts = table(np.where(x, 30, 1), J=12, mean=5)
    singles = pd.DataFrame(np.eye(20, dtype=int)[:, 10:]).add_prefix("one")
    results = fitted(counts.join(singles), constraint=Mean(list(range(3))), x=x)
    _, factory, statistic = parts("shift", results)
    empty = ~factory.data.table.Y.any(axis=0)
    assert empty.any()
    assert not statistic.observed[0, empty].any()
    assert (statistic.least_spreads[empty] == 1).all()


@pytest.mark.parametrize("test", ["shift", "permutation"])
def test_reads_in_controls_alone_are_no_evidence_in_matched_sets(test):
    x, sets = 1 * (np.arange(48) % 4 == 0), np.arange(48) // 4
    counts = table(np.ones(48), spread=0.05).assign(rare=30 * (np.arange(48) % 4 == 1))
    observed = parts(test, fitted(counts, groups=sets, x=x))[2].observed[0, -1]
    # Flipped, 12 equal scores would give the root of 12. Shuffled, each is -1/4 with a variance of
    # 3/16, which gives 2. The permutation test's least dispersion adds to that variance.
    assert -(2.5 if test == "shift" else 1.8) < observed < -1.5


@BOTH
def test_changes_that_all_go_one_way_do_not_move_the_reference(pool):
    x, counts = np.repeat([0, 1], 20), table(np.ones(40), J=100, spread=0.8)
    counts.iloc[20:, :40] *= 8
    found = fitted(counts, x=x).shift_test("x", pool=pool, **QUICK).params
    # The plain median would lie one error of 0.25 above the unchanged taxa.
    assert abs(found[40:].mean()) < 0.25 / 2


def test_a_small_reference_loses_the_taxa_that_plainly_changed():
    x, counts = np.repeat([0, 1], 20), table(np.ones(40), J=15, spread=0.8)
    counts.iloc[20:, :5] *= 8
    kept = fitted(counts, x=x).shift_test("x", **QUICK).table["in_reference"]
    assert not kept[:5].any()
    assert kept[5:].mean() > 0.5


def test_one_of_two_categories_is_not_its_own_reference():
    reference = ReferenceTaxa(np.arange(4), 0.1, np.full(4, 0.25), np.zeros(1))
    errors = np.array([[0.1], [0.2], [0.1], [0.1]])
    assert list(untrimmed(reference, np.array([[0], [0.1], [0.1], [3]]), errors)) == [0, 1, 2]
    assert list(untrimmed(reference, np.array([[-3], [-1], [1], [3.0]]), errors)) == [0, 1, 2, 3]
    assert list(untrimmed(reference, np.array([[-3], [0], [0.05], [3]]), errors)) == [0, 1, 2, 3]


def test_a_small_references_noise_is_taken_into_each_taxons_residuals():
    results = fitted(table(np.ones(40), J=8, spread=1), x=np.repeat([0, 1], 20))
    # Against their own median, eight taxa can vary in only seven ways.
    assert np.linalg.matrix_rank(parts("shift", results)[2].residuals.R, 1e-8) == 7


def test_a_joint_tests_robust_covariance_is_at_least_the_model_based_one():
    samples = pd.DataFrame({"g": np.repeat(["a", "b", "c"], 8)})
    counts = table(np.ones(24), J=6, spread=0).assign(one=5 + 20 * (samples["g"] == "c"))
    model = fit(counts, samples, "~ g").model
    robust, naive = (
        model.fit(cov_type=k).wald_test("g").table["statistic"] for k in ("robust", "naive")
    )
    assert (robust <= naive * (1 + 1e-9)).all()


@pytest.mark.parametrize("test", ["shift_test", "permutation_test"])
def test_a_denoiser_does_not_make_rare_taxa_rise_with_depth(test):
    x = np.repeat([0, 1], 40)
    counts = table(np.where(x, 2, 1), J=20).join(table(np.where(x, 2, 1), mean=1.5).add_prefix("r"))
    results = fitted(counts * (counts >= 3), constraint=Mean(list(range(20))), x=x)
    assert abs(getattr(results, test)("x", **QUICK).table["statistic"][20:].mean()) < 0.7


def test_an_end_agrees_with_the_null_values_own_pvalue():
    ends, rejected = np.array([[0.1, -0.1, -2], [2, 2, 0.1]]), np.array([False, True, True])
    lower, upper = agreeing(ends, 0, rejected, np.array([1, 1, -1]), np.ones(3))
    assert_allclose([lower, upper], [[-1e-3, 1e-3, -2], [2, 2, -1e-3]])


def test_the_mirror_of_the_observed_split_ties_with_it():
    # Beyond the pool's reach, 6 against 6 has its own p-values, of which the least is 2 in 924.
    x, counts = np.repeat([0, 1], 6), table(np.ones(12), J=6)
    counts.loc[:, 6], counts.loc[:, 7] = 50 + 400 * (np.arange(12) > 4), 0
    counts[7] = 1000 - counts.sum(axis=1)
    found = fitted(counts, x=x).shift_test("x", load="equal", pool=True, intervals=False)
    # Any of the seven high samples may be the one among the low ones.
    assert found.pvalues[6] >= 2 * 3.5 / 924


def test_a_blooms_change_is_taken_out_of_the_totals():
    x, counts = np.repeat([0, 1], 20), table(np.ones(40), J=20, spread=0.2)
    counts[0] *= np.where(x, 40, 2)
    test = "permutation"
    offsets = parts(test, fitted(counts, x=x))[1]._offsets[:, 0]
    assert offsets.std() < 0.1


class Dipping:
    """A statistic that is 0 at 5, rejects 0, and accepts values far below that again."""

    joint = False

    def __init__(self, values=None):
        if values is not None:
            self.observed = (5 - values) / 1.5 * np.exp(-((np.minimum(values, 0) / 3) ** 2))
            self.bandwidths, self.least_spreads = np.full(values.size, 0.01), np.zeros(values.size)

    def at(self, taxa, values):
        return Dipping(values)

    def prepare(self, x):
        return stats.norm.ppf((np.arange(256) + 0.5) / 256)

    def permuted(self, prepared, taxa):
        yield slice(None), np.tile(np.hstack(prepared), (len(taxa), 1))


@pytest.mark.parametrize(("rejected", "lower"), [(0, 5 - 1.5 * 1.96), (np.nan, -np.inf)])
def test_a_gap_is_bridged_unless_the_null_is_rejected_in_it(rejected, lower):
    comparison = parts("shift", fitted(table(np.ones(40), J=4), x=np.arange(40) % 2))[0]
    sampler = Sampler(comparison, Dipping(), 0, 4096, False)
    start = Estimates(np.full(1, 5.0), np.full(1, 1.5))
    ends = ends_by_permutation(sampler, 0.05, start, np.array([rejected]), TIGHT, np.arange(1))
    assert_allclose(ends[:, 0], [lower, 5 + 1.5 * 1.96], atol=0.1)


@pytest.mark.filterwarnings("ignore:The unpenalized fit")
def test_a_trace_of_a_read_stops_a_separated_estimate_at_about_a_millionth():
    counts, samples = small_study()
    counts.loc[samples["group"] == "b", "t2"] = 0
    results = fit(counts, samples, "~ group").model.fit(penalize=False)
    assert_allclose(results.fittedvalues.loc[samples["group"] == "b", "t2"].mean(), 1e-6, rtol=0.01)


@pytest.mark.parametrize("n", [6, 40])
@pytest.mark.parametrize("kind", ["constant", "graded", "one more read"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_copies_of_one_sample_show_no_change(n, kind):
    counts = pd.DataFrame(np.tile(np.full(8, 5) if kind == "constant" else range(1, 61), (n, 1)))
    if kind == "one more read":
        counts[60] = np.eye(n)[0]
    tests = fitted(counts, x=np.arange(n) % 2).shift_test("x", pool=True)
    assert tests.qvalues.min() > 0.1
    assert tests.community["pvalue"].item() == 1
