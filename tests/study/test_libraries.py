"""What we assume of pandas, patsy, Dask and anndata."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats import DataWarning, EmuModel, InputError, load

from ..studies import fit

STAGES = ["none", "early", "mid", "late"]


def test_a_dask_frame_keeps_its_labels(clean, counts, samples):
    frames = pytest.importorskip("dask.dataframe")
    shuffled = frames.from_pandas(counts[::-1], npartitions=3, sort=False)
    assert_allclose(fit(shuffled, frames.from_pandas(samples, npartitions=2)).params, clean.params)


def test_the_raw_counts_of_an_anndata(clean, counts, samples):
    anndata = pytest.importorskip("anndata")
    with pd.option_context("future.infer_string", False):
        table = anndata.AnnData(counts.set_axis(counts.index.astype(object)).astype(float))
        table.raw = table.copy()
    assert_allclose(fit(table.raw, samples).params, clean.params)


@pytest.mark.parametrize(
    "term",
    ["I(stage >= 'mid')", "I(stage > 'none')", "stage.cat.codes", "stage", "I(x - x.mean())",
     "I((x - np.mean(x)) / x.std())", "I(x > x.median())", "np.log(x - x.min() + 1)",
     "bs(x, df=3)"],
)  # fmt: skip
def test_new_rows_are_coded_as_the_models_own(counts, samples, term):
    samples["stage"] = pd.Categorical(np.resize(["late", "none", "mid"], 24), STAGES, ordered=True)
    results, rows = fit(counts, samples, f"~ {term}"), samples.iloc[[4, 2, 9]]
    for each in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(each.predict(rows), results.predict().loc[rows.index])
    assert_allclose(results.predict(rows.astype({"stage": str})), results.predict().loc[rows.index])


def test_an_unused_level_keeps_the_others_codes(counts, samples):
    samples["stage"] = pd.Categorical(np.resize(["late", "none", "mid"], 24), STAGES, ordered=True)
    assert set(fit(counts, samples, "~ stage.cat.codes").model.exog[:, 1]) == {0, 2, 3}
    assert fit(counts, samples, "~ I(stage > 'early')").model.exog[:, 1].sum() == 16


def test_a_term_that_depends_on_the_other_samples_is_refused(counts, samples):
    results = fit(counts, samples, "~ x.rank()")
    assert_allclose(results.predict(samples), results.predict())
    with pytest.raises(InputError, match="depends on the other samples"):
        results.predict(samples[:3])


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_real_nan_in_a_sparse_frame_is_never_silently_0(counts, samples, fill):
    table = (counts + np.arange(144).reshape(24, 6) + 1.0).mask(np.eye(24, 6) > np.arange(6))
    with pytest.raises((InputError, DataWarning), match=r"missing|1 NaN"):
        fit(table.astype(pd.SparseDtype(float, fill)), samples)


def test_a_thousand_taxa_on_the_left(samples):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(9, (24, 1000)), samples.index)
    data = samples.join(counts.add_prefix("t"))
    formula = " + ".join(f"t{j}" for j in range(999)) + " + Q('t999') ~ group"
    assert (EmuModel.from_formula(formula, data).endog == counts).all(axis=None)


@pytest.mark.parametrize("term", ["bs(np.log(x), df=3)", "center(np.sqrt(x))"])
def test_one_undefined_value_costs_one_sample(counts, samples, term):
    samples["x"] = np.r_[-1, np.arange(1, 24)]
    with pytest.warns(DataWarning, match="Dropped 1 sample.*transformed"):
        assert fit(counts, samples, f"~ {term}").nobs == 23


@pytest.mark.filterwarnings("error")
def test_a_fit_with_a_factor_of_dates_is_saved_quietly(counts, samples, tmp_path):
    samples["day"] = pd.to_datetime(np.resize(["2021-03-01", "2021-04-01"], 24))
    results = fit(counts, samples, "~ C(day)")
    results.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").params, results.params)


@pytest.mark.parametrize("kind", ["volcano", "prevalence", "qq"])
def test_figures_can_be_pickled(clean, kind):
    figure = getattr(clean.wald_test("group"), f"plot_{kind}")()
    again = pickle.loads(pickle.dumps(figure))
    assert_allclose(again.axes[0].get_xticks(), figure.axes[0].get_xticks())
