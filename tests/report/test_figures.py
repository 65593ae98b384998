import io
import sys
from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from emu_stats import InputError, Reference

from ..studies import AWKWARD_NAMES, fit, small_study

plt = pytest.importorskip("matplotlib.pyplot")
PLOTS = ["plot_forest", "plot_prevalence", "plot_volcano", "plot_qq"]


@pytest.fixture(scope="module")
def flagged():
    counts, samples = small_study(n=60, J=10)
    counts.columns = [name.replace("\u83cc", "") for name in AWKWARD_NAMES]
    counts.loc[samples["group"] == "a", "<b>&"] = 0
    return fit(counts, samples, constraint=Reference("=SUM(A1)")).wald_test("group")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("fdr", [0.5, 1e-300])
@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_draws_on_the_given_axes(flagged, name, fdr):
    figure, ax = plt.subplots()
    assert getattr(flagged, name)(ax, fdr=fdr) is figure
    figure.savefig(io.BytesIO())
    if name == "plot_forest" and fdr < 0.1:
        assert "No taxon" in ax.texts[0].get_text()
    else:
        assert any("separated" in label for label in ax.get_legend_handles_labels()[1])


def test_the_forest_shows_the_significant_taxa_in_fold_changes(flagged):
    ax = flagged.plot_forest(fdr=0.5).axes[0]
    found = flagged.table.query("qvalue <= 0.5").sort_values("estimate")
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, found[["lower", "upper"]])
    assert len({label.get_text() for label in ax.get_yticklabels()}) == len(found)
    assert_allclose([float(t.get_text()) for t in ax.get_xticklabels()], np.exp(ax.get_xticks()))


def test_the_volcano_holds_every_pvalue(flagged):
    points = np.vstack([c.get_offsets() for c in flagged.plot_volcano().axes[0].collections])
    assert_allclose(np.sort(points[:, 1]), np.sort(-np.log10(flagged.table["pvalue"].dropna())))


def test_joint_and_pairwise_tests(sites):
    with pytest.raises(InputError, match="joint test"):
        sites.wald_test("site").plot_volcano()
    pairs = sites.wald_test_pairwise("site")
    with pytest.raises(InputError, match="comparison="):
        pairs.plot_volcano()
    assert "skin against gut" in pairs.plot_prevalence(comparison="skin - gut").axes[0].get_title()


def test_without_matplotlib(flagged, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"emu_stats\[plot\]"):
        flagged.plot_qq()


@pytest.mark.parametrize(
    ("formula", "term", "title", "low", "high"),
    [
        ("~ C(site, Treatment('skin'))", "site[T.gut]", "gut against skin", "in skin", "in gut"),
        ("~ group * x", "group", "group b against group a, where x is 0", "group a", "group b"),
        ("~ x", "x", "Change for each unit of x", "falls with x", "rises with x"),
    ],
)
@pytest.mark.parametrize("name", PLOTS[:3])
def test_titles_and_sides_are_in_words(counts, samples, name, formula, term, title, low, high):
    ax = getattr(fit(counts, samples, formula).wald_test(term), name)(fdr=0.5).axes[0]
    marks = [" ".join(each.get_text().split()) for each in ax.texts]
    assert " ".join(ax.get_title().split()) == title
    assert any(mark.startswith("\u2190") and mark.endswith(low) for mark in marks)
    assert any(mark.endswith(f"{high} \u2192") for mark in marks)


def test_the_forest_gives_each_row_its_qvalue(flagged):
    ax = flagged.plot_forest(fdr=0.5).axes[0]
    found = flagged.table.query("qvalue <= 0.5").sort_values("estimate")
    printed = [t.get_text() for t in ax.texts if t.xycoords == ("axes fraction", "data")]
    assert_allclose(np.array(printed[: len(found)], dtype=float), found["qvalue"], rtol=0.05)


def crosses(first, second):
    (a, b), (c, d) = first, second
    turn = lambda p, q, r: np.linalg.det([q - p, r - p])  # noqa: E731
    return turn(a, b, c) * turn(a, b, d) < -1e-6 and turn(c, d, a) * turn(c, d, b) < -1e-6


@pytest.fixture(scope="module")
def many():
    counts, samples = small_study(n=60, J=200)
    counts.loc[samples["group"] == "a", "t5"] = 0
    return fit(counts.add_prefix("Genus species "), samples).shift_test("group", permutations=1999)


def test_volcano_labels_cross_no_point_no_line_and_no_other(many):
    figure = many.plot_volcano()
    figure.draw_without_rendering()
    ax = figure.axes[0]
    boxes = [t.get_window_extent() for t in ax.texts if t.get_text().startswith("Genus")]
    assert len(boxes) == 6
    assert ax.get_ylim()[1] < 1.15 * -np.log10(many.pvalues.min())
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.corners())
    points = ax.transData.transform(np.vstack([each.get_offsets() for each in ax.collections]))
    assert not any(box.count_contains(points) for box in boxes)
    paths = [k.get_path().transformed(ax.transData) for k in ax.lines if k.get_gid() == "leader"]
    assert not any(path.intersects_bbox(box, filled=False) for path in paths for box in boxes)
    segments = [pair for path in paths for pair in pairwise(path.vertices)]
    assert not any(crosses(*pair) for pair in combinations(segments, 2))


@pytest.mark.parametrize("name", ["plot_volcano", "plot_qq"])
def test_the_least_possible_pvalue_is_marked(many, name):
    (line,) = [k for k in getattr(many, name)().axes[0].lines if "least" in k.get_label()]
    assert_allclose(line.get_ydata(), 3)


def test_legends_name_the_direction_and_axes_the_estimate(many, flagged):
    ax = many.plot_volcano().axes[0]
    up = len(many.table.query("qvalue <= 0.1 and estimate > 0"))
    assert f"higher in group b, q \u2264 0.1 ({up})" in ax.get_legend_handles_labels()[1]
    assert ax.get_xlabel().startswith("Typical fold change")
    assert flagged.plot_volcano().axes[0].get_xlabel().startswith("Fold change in mean")


def test_chosen_taxa_keep_their_order_and_an_open_end_gets_an_arrow(many):
    chosen = ["Genus species t9", "Genus species t5", many.pvalues.idxmax()]
    ax = many.plot_forest(taxa=chosen).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == chosen[::-1]
    ((x, row),) = np.vstack([c.get_offsets() for c in ax.collections if c.get_gid() == "open end"])
    assert row == 1
    assert many.table.loc[chosen[1], "lower"] < x < ax.get_xlim()[1]
    assert "only in group b" in [each.get_text() for each in ax.texts]
    with pytest.raises(InputError, match="Unknown tested taxon"):
        many.plot_forest(taxa="t1000")
