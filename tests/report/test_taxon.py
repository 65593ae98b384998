import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats import DataWarning, EmuModel, InputError, load

from ..studies import DATA, fit

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def means(figure):
    return np.array([segment[0, 1] for segment in figure.axes[0].collections[2].get_segments()])


def test_points_are_corrected_counts_and_zeros_are_zero(clean, counts):
    ax = clean.plot_taxon("t1", "group").axes[0]
    seen, zeros = (each.get_offsets() for each in ax.collections[:2])
    corrected = (counts["t1"] / np.exp(clean.sample_effects))[counts["t1"] > 0]
    assert np.ptp(np.log(seen[:, 1] / corrected.to_numpy())) < 1e-9
    assert zeros[:, 1].tolist() == [0] * (counts["t1"] == 0).sum() != []
    assert ax.get_ylim()[0] < 0 == ax.get_yticks()[0]


def test_the_means_differ_by_the_adjusted_estimate(clean, tmp_path):
    clean.save(tmp_path / "fit")
    matrix = EmuModel(clean.model.endog, clean.model.exog).fit()
    for figure in (
        clean.plot_taxon("t2", "group"),
        load(tmp_path / "fit").plot_taxon("t2", "group"),
        matrix.plot_taxon(2, "x1"),
    ):
        assert_allclose(np.diff(np.log(means(figure))), clean.params.loc["group[T.b]", "t2"])
    x, y = clean.plot_taxon("t2", "x").axes[0].lines[-1].get_data()
    assert_allclose(np.diff(np.log(y)) / np.diff(x), clean.params.loc["x", "t2"])
    old = load(DATA / "version_1.emu")
    assert len(means(old.plot_taxon(old.model.endog_names[0], "group"))) == 2


def test_pairs_are_joined_and_cages_are_not(counts, samples, clean):
    paired = fit(counts, samples, groups="cage")
    assert len(paired.plot_taxon("t1", "group").axes[0].lines) == 12
    assert len(paired.plot_taxon("t1", "site").axes[0].lines) == 0
    assert len(clean.plot_taxon("t1", "group").axes[0].lines) == 0


def test_a_variable_outside_the_model(clean, samples):
    assert len(means(clean.plot_taxon("t1", "site"))) == 3
    with pytest.warns(DataWarning, match="Left out 8 samples"):
        figure = clean.plot_taxon("t1", samples["site"].mask(samples["site"] == "gut"))
    assert len(means(figure)) == 2
    with pytest.raises(InputError, match="nearest names are 'site'"):
        clean.plot_taxon("t1", "sit")


def test_levels_keep_their_order_and_each_site_gets_a_panel(counts, samples):
    stages = pd.Categorical(samples["group"].map({"a": "late", "b": "early"}), ["late", "early"])
    results = fit(counts, samples.assign(stage=stages), "~ stage + site")
    figure = results.plot_taxon("t1", "stage", within="site")
    assert [ax.get_title() for ax in figure.axes] == ["gut", "mouth", "skin"]
    assert len({ax.get_ylim() for ax in figure.axes}) == 1
    for ax in figure.axes:
        assert [label.get_text().split()[0] for label in ax.get_xticklabels()] == ["late", "early"]
        assert sum(len(each.get_offsets()) for each in ax.collections[:2]) == 8
    rebased = fit(counts, samples, "~ C(group, Treatment('b'))").plot_taxon("t1", "group")
    assert rebased.axes[0].get_xticklabels()[0].get_text().startswith("b")
