import warnings

import numpy as np
import pytest

from emu_stats import DataWarning, Mean, SmoothedMedian

from ...studies import fit, sparse_study


def cautions(results, method="score_test"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        tests = getattr(results, method)("group", results.model.endog_names[:2])
    messages = [str(warning.message) for warning in caught]
    assert all(message in tests.summary().as_csv() for message in messages)
    return messages


def shallow_study():
    counts, samples = sparse_study()
    counts[30:] = np.random.default_rng(0).binomial(counts[30:], 0.1)
    return counts.loc[:, counts.any()], samples


@pytest.mark.parametrize("n", [20, 60])
def test_an_ordinary_study_is_quiet(n):
    for seed in range(5):
        assert cautions(fit(*sparse_study(seed, n), "~ group + x")) == []


def test_unequal_groups():
    results = fit(*sparse_study(0, 140, first=20), "~ group")
    (message,) = cautions(results)
    assert "20 against 120 samples" in message
    assert "permutation_test" in message
    assert cautions(results, "permutation_test") == []


def test_unequal_depths():
    counts, samples = shallow_study()
    results = fit(counts, samples, "~ group")
    (message,) = cautions(results)
    low, high = sorted(counts.sum(axis=1).groupby(samples["group"]).median())
    assert f"{low:,.0f} reads on one side and {high:,.0f}" in message
    assert "min_prevalence=" in message
    (message,) = cautions(results.with_constraint(SmoothedMedian(min_prevalence=0.3)))
    assert "biases the rare taxa themselves" in message
    assert cautions(results, "permutation_test") == []


def test_a_mean_over_rare_taxa():
    results = fit(*sparse_study(), "~ group", "mean")
    (message,) = cautions(results)
    assert "Mean(min_prevalence=" in message
    assert cautions(results.with_constraint(Mean(min_prevalence=0.3))) == []


def test_subjects_in_the_formula_but_not_in_groups():
    study = sparse_study(0, 24, 20)
    (message,) = cautions(fit(*study, "~ group + C(subject)"))
    assert "groups='subject'" in message
    assert cautions(fit(*study, "~ group + C(subject)", groups="subject")) == []
