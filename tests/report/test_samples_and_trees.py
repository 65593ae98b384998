"""The figures that show samples or the taxonomy beside a table of tests."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats import InputError, differential_abundance

from ..studies import AWKWARD_NAMES, fit, small_study

plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
DAYS = [0, 6, 21, 22, 28, 56]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def diet():
    """After day 21, the first genus falls thirtyfold in one arm, and the other loses the next."""
    rng, (mouse, visit) = np.random.default_rng(0), np.divmod(np.arange(72), 6)
    samples = pd.DataFrame({"mouse": mouse, "day": np.take(DAYS, visit)})
    samples["arm"] = np.where(mouse % 2, "switched", "control")
    exposed = samples.eval("arm == 'switched' and day > 21").to_numpy()
    eta = 6 + rng.normal(0, 0.2, (72, 12))
    eta[:, 0] -= np.log(30) * exposed
    counts = pd.DataFrame(rng.poisson(np.exp(eta)))
    counts[1] *= exposed | (visit < 3)
    counts.columns = [
        f"p__P{j % 2}; f__F{j % 4}aceae; g__Gen{'abcdefghijkl'[j]}" for j in range(12)
    ]
    return counts, samples


@pytest.fixture(scope="module")
def change(diet):
    options = {"counts": diet[0], "groups": "mouse", "rank": "genus"}
    return differential_abundance("~ arm * I(day > 21)", diet[1], test="arm:I(day > 21)", **options)


def drawn(figure, gid):
    return [line.get_data() for line in figure.axes[0].lines if line.get_gid() == gid]


def test_a_course_keeps_a_step_and_each_arm_has_one(change):
    (days, control), (_, switched) = drawn(change.plot_taxon("Gena", "day"), "course")
    assert list(days) == DAYS
    assert_allclose(np.log(switched / control), np.log([1, 1, 1, *[1 / 30] * 3]), atol=0.4)


def test_boxes_hold_the_quartiles_of_each_cell(change):
    figure = change.plot_taxon("Gena")
    x, y = figure.axes[0].collections[0].get_offsets().data.T
    boxes = drawn(figure, "box")
    assert len(boxes) == 4
    for across, heights in boxes:
        inside = y[(x > min(across)) & (x < max(across))]
        assert len(inside) == 18
        assert_allclose([min(heights), max(heights)], np.quantile(inside, [0.25, 0.75]))


def test_scales_that_differ_are_named_apart(counts, samples):
    results = fit(counts, samples)
    figures = [results.shift_test("group").plot_taxon("t1"), results.plot_taxon("t1", "group")]
    assert [k.axes[0].get_ylabel() for k in figures] == ["Depth-adjusted reads", "Corrected count"]
    same = results.wald_test("group").plot_taxon("t1").axes[0].collections[0].get_offsets()
    assert_allclose(same, figures[1].axes[0].collections[0].get_offsets())


def test_the_ordination_joins_each_subject_and_quotes_the_test(change):
    figure = change.plot_community()
    assert sum(len(each.get_offsets()) for each in figure.axes[0].collections) == 72
    assert sum(len(x) == 2 for x, _ in drawn(figure, "unit")) == 12
    assert f"{change.community['r_squared'].item():.1%}" in figure.axes[0].texts[0].get_text()


def test_the_heatmap_has_each_discovery_in_each_group(change):
    ax = change.plot_heatmap().axes[0]
    rows = [label.get_text() for label in ax.get_yticklabels()]
    assert set(rows) == set(change.table.query("qvalue <= 0.1").index) >= {"Gena", "Genb"}
    assert ax.get_xticklabels()[1].get_text() == "control\nafter day 21"
    shades = ax.images[0].get_array().reshape(len(rows), 4, 18)
    assert shades.mask[rows.index("Genb")].all(axis=1).tolist() == [False, True, False, False]
    assert shades[rows.index("Gena"), 3].max() < shades[rows.index("Gena"), :3].min()


def test_several_comparisons_are_columns(sites):
    tests = sites.get_robustcov_results("robust").wald_test_pairwise("site")
    ax = tests.plot_heatmap(fdr=0.5).axes[0]
    taxa = [label.get_text() for label in ax.get_yticklabels()]
    for k, (_, own) in enumerate(tests.table.groupby(level=0, sort=False)):
        assert_allclose(ax.images[0].get_array()[:, k], own.droplevel(0).loc[taxa, "estimate"])
    assert len(ax.collections[0].get_offsets()) == (tests.qvalues <= 0.5).sum() > 0


def test_the_tree_hangs_discoveries_under_their_ancestors(diet, clean):
    samples = diet[1].assign(exposed=diet[1].eval("arm == 'switched' and day > 21"))
    tests = differential_abundance("~ exposed", samples, counts=diet[0], rank="all")
    places = {k.get_text(): k.get_position() for k in tests.plot_tree().axes[0].texts}
    (x, y) = np.transpose([places[name] for name in ("P0", "F0aceae", "Gena")])
    assert (np.diff(x) > 0).all()
    assert np.diff(y).tolist() == [1, 1]
    assert set(tests.table.query("qvalue <= 0.1").index) <= set(places)
    with pytest.raises(InputError, match="needs the taxa's lineages"):
        clean.wald_test("group").plot_tree()


def test_a_separated_taxon_stretches_no_axis(change):
    tests = pickle.loads(pickle.dumps(change))
    tests.table.loc["Genb", "estimate"] = 40
    assert "none in control, after day 21" in str(tests)
    assert "e+17" not in str(tests) + tests.summary(exp=True).as_text()
    for figure in (tests.plot_forest(), tests.plot_volcano()):
        assert figure.axes[0].get_xlim()[1] < 15


def test_a_pickle_draws_its_leading_taxa_and_says_what_it_lacks(change):
    tests = pickle.loads(pickle.dumps(change))
    for draw in (tests.plot_heatmap, tests.plot_community, lambda: tests.plot_taxon("Gena")):
        assert draw().axes[0].has_data()
    with pytest.raises(InputError, match="keeps only the data of its 40 leading taxa"):
        tests.plot_taxon("Gena", "day")


def test_names_and_levels_stay_text():
    counts, samples = small_study(n=40, J=10)
    counts.columns = [name.replace("\u83cc", "") + r" $\no$" for name in AWKWARD_NAMES]
    samples["group"] = samples["group"].map({"a": r"_$\no$", "b": "<b>"})
    taxonomy = pd.DataFrame({"family": r"$\no$", "genus": counts.columns}, counts.columns)
    tests = differential_abundance("~ group", samples, counts=counts, taxonomy=taxonomy)
    figures = [tests.plot_heatmap(fdr=0.9), tests.plot_tree(fdr=0.9), tests.plot_community()]
    for figure in [*figures, tests.plot_taxon(counts.columns[4], "site")]:
        # Read as mathematics, the names could not be drawn.
        figure.savefig(io.BytesIO())
    assert len(figures[2].axes[0].get_legend().get_texts()) == 2
