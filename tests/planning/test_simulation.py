import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import (
    DataWarning,
    EmuModel,
    InputError,
    aggregate_taxa,
    example_study,
    simulate_power,
    simulate_study,
)
from emu_stats.planning.power import PilotScenario
from emu_stats.planning.simulation import example_designs

from ..studies import fit, paper_fit


def test_the_papers_coefficients():
    counts, samples, truth = simulate_study(10, 10, effect=2, rng=0)
    assert_allclose(truth.iloc[0], [-3, 3, -1.5, 1.5, 0, 0, 1.5, -1.5, 3, -3])
    assert_allclose(truth.iloc[1, [0, 4, 5, 9]], [-5, 2, 0, 5])
    assert samples["group"].value_counts().tolist() == [5, 5]
    assert_frame_equal(counts, simulate_study(10, 10, effect=2, rng=0).counts)


@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [("poisson", 50, 50), ("zinb", 20, 0.4 * (50 + 500 + 2500) - 400)],
)
def test_moments(distribution, mean, variance):
    counts = simulate_study(
        4000, coefficients=np.zeros((2, 30)), distribution=distribution, depth_sd=0, rng=0
    ).counts.to_numpy()
    assert_allclose([counts.mean(), counts.var()], [mean, variance], rtol=0.02)


def test_depths_are_log_normal_and_no_sample_is_empty():
    depth = np.log(simulate_study(4000, distribution="poisson", rng=0).counts.mean(axis=1) / 50)
    assert_allclose([depth.mean(), depth.std()], [0, 1], atol=0.05)
    assert simulate_study(500, 2, mean_count=2, rng=0).counts.any(axis=1).all()


def test_detection_effects_move_only_the_intercept():
    detection = np.log([1, 10, 0.1, 3])
    B = np.array([np.zeros(4), [1, -1, 0, 0]])
    counts, samples, _ = simulate_study(
        600, coefficients=B, detection=detection, distribution="poisson", rng=0
    )
    found = fit(counts, samples, "~ group", "mean").params
    assert_allclose(found, [detection - detection.mean(), B[1]], atol=0.1)


def test_clusters_share_their_noise():
    counts, samples, _ = simulate_study(
        600, coefficients=np.zeros((2, 20)), clusters=200, distribution="poisson", depth_sd=0,
        mean_count=1e4, cluster_sd=0.7, rng=0,
    )  # fmt: skip
    logs = np.log(counts).groupby(samples["cluster"])
    assert_allclose(logs.mean().to_numpy().std(), 0.7, rtol=0.05)
    assert logs.std().to_numpy().mean() < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {"distribution": "normal"},
        {"zero_probability": 1},
        {"detection": [1, 2]},
        {"coefficients": np.zeros((3, 4))},
        {"clusters": 99},
        {"effect": 1, "coefficients": np.zeros((2, 4))},
    ],
)
def test_bad_settings(options):
    with pytest.raises(InputError, match=next(iter(options))):
        simulate_study(**options)


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.slow
def test_the_score_test_is_calibrated_where_the_sandwich_is_not():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(200):
        counts, samples, _ = simulate_study(10, 50, rng=rng)
        if counts["taxon_25"].any():
            results = paper_fit(counts, samples, "~ group")
            tests = [
                results.score_test("group", "taxon_25", guard=False),
                results.wald_test("group", "taxon_25"),
            ]
            rejected.append([each.table["pvalue"].item() <= 0.05 for each in tests])
    score, wald = np.mean(rejected, axis=0)
    assert score < 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(rejected)) < wald


@pytest.mark.slow
def test_power_rises_with_the_effect_and_ignores_n_jobs():
    options = {"settings": {"n_taxa": 10, "distribution": "poisson"}, "replicates": 30, "rng": 1}
    found = simulate_power(20, [0, 1], n_jobs=1, **options)
    assert found["power"].iloc[0] < 0.2
    assert found["power"].iloc[1] > 0.9
    assert_allclose(found["mc_error"] ** 2, found["power"] * (1 - found["power"]) / 30)
    assert_frame_equal(simulate_power(20, [0, 1], n_jobs=2, **options), found)


def test_failed_replicates_are_counted():
    settings = {"n_taxa": 10, "detection": -40.0 * (np.arange(10) == 4)}
    with pytest.warns(DataWarning, match="5 replicates gave no p-value"):
        found = simulate_power(10, 1, settings=settings, replicates=5, rng=0)
    assert found[["power", "failed"]].iloc[0].tolist() == [0, 5]


@pytest.mark.parametrize("clusters", [None, 100])
def test_a_pilot_is_imitated(clusters):
    counts, samples, _ = simulate_study(600, 10, clusters=clusters, depth_sd=0.3, rng=0)
    pilot = fit(counts, samples, "~ group", groups=samples.get("cluster"))
    scenario = PilotScenario(pilot, "group", "taxon_05")
    assert_allclose(np.median(scenario._zeros), 0.6, atol=0.05)
    assert_allclose(scenario._cluster_sd, 0.5 if clusters else 0, atol=0.15)
    trial = scenario.draw(12_000, 1.5, np.random.default_rng(0))
    drawn = fit(trial.counts, {"treated": trial.design[:, 1]}, "~ treated")
    assert_allclose(drawn.params.loc["treated", "taxon_05"], 1.5, atol=0.15)
    assert_allclose(trial.counts.sum(axis=1).mean(), counts.sum(axis=1).mean(), rtol=0.05)
    found = simulate_power(
        120, 3, pilot=pilot, hypothesis="group", taxon="taxon_05", replicates=8, rng=0
    )
    assert found["power"].item() > 0.5
    with pytest.raises(InputError, match="all three"):
        simulate_power(20, 1, pilot=pilot)


def test_the_example_study_has_the_changes_that_it_claims():
    counts, samples, taxonomy = example_study()
    genera = aggregate_taxa(counts, "genus", taxonomy)
    results = EmuModel.from_formula("~ status + age", samples, counts=genera).fit()
    for load in (None, "cells"):
        table = results.shift_test("status", load=load).table
        for genus, truth in (("Fusobacterium", 12), ("Roseburia", 1 / 6), ("Akkermansia", 1)):
            assert table["lower"][genus] < np.log(truth) < table["upper"][genus]
        assert set(table.index[table["qvalue"] <= 0.05]) == {"Fusobacterium", "Roseburia"}
    assert counts.equals(example_study()[0])


@pytest.mark.parametrize("design", example_designs())
def test_each_example_design_has_the_same_two_changes(design):
    counts, samples, taxonomy = example_study(design)
    exposure = samples.eval(example_designs()[design].exposure, engine="python").astype(float)
    logs = np.log(aggregate_taxa(counts, "genus", taxonomy))
    slopes = np.polyfit(exposure, logs.sub(logs.median(axis=1), axis=0), 1)[0]
    assert_allclose(np.sort(slopes)[[0, -1]] - np.median(slopes), np.log([1 / 6, 12]), atol=0.6)
    assert list(logs.columns[[slopes.argmin(), slopes.argmax()]]) == ["Roseburia", "Fusobacterium"]
