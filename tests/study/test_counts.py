import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

from emu_stats import DataWarning, EmuModel, InputError

from ..studies import fit


def as_biom(counts):
    return pytest.importorskip("biom").Table(counts.T.to_numpy(), list(counts), list(counts.index))


FORMS = {
    "nullable": lambda c: c.astype("Int64"),
    "float32": lambda c: c.astype("float32"),
    "objects": lambda c: c.astype(object),
    "sparse frame": lambda c: c.astype(pd.SparseDtype(int, 0)),
    "from_spmatrix": lambda c: pd.DataFrame.sparse.from_spmatrix(
        sparse.csr_matrix(c.to_numpy(float)), c.index, c.columns
    ),
    "array": lambda c: c.to_numpy(),
    "lists": lambda c: c.to_numpy().tolist(),
    "csr": lambda c: sparse.csr_matrix(c.to_numpy()),
    "coo array": lambda c: sparse.coo_array(c.to_numpy()),
    "biom": as_biom,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(counts, samples, clean, form):
    assert_allclose(fit(FORMS[form](counts), samples).params, clean.params)


def test_anndata_brings_its_covariates(counts, samples, clean):
    anndata = pytest.importorskip("anndata")
    table = anndata.AnnData(sparse.csr_matrix(counts.to_numpy(float)), obs=samples)
    table.var_names = list(counts)
    for model in (
        EmuModel.from_formula("~ group + x", counts=table),
        EmuModel.from_formula("~ group + x", table),
        EmuModel.from_formula("table ~ group + x", None),
    ):
        assert_frame_equal(model.fit().params, clean.params)


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        (-1, "negative"),
        (np.inf, "infinite"),
        (np.nan, "missing"),
        (pd.NA, "missing"),
        ("x", "not a"),
    ],
)
def test_a_bad_cell_is_named(counts, samples, cell, problem):
    counts = counts.astype(float if isinstance(cell, int | float) else object)
    counts.loc["s-05", "t2"] = cell
    with pytest.raises(InputError, match=f"'s-05', 't2' is {problem}"):
        fit(counts, samples)


def test_missing_cells_of_a_sparse_frame_are_not_zeros(counts, samples):
    counts = counts.astype(float)
    counts.loc["s-05", "t2"] = np.nan
    with pytest.raises(InputError, match="'s-05', 't2' is missing"):
        fit(counts.astype(pd.SparseDtype(float, np.nan)), samples)


def test_empty_samples_and_unseen_taxa_are_dropped_and_recorded(counts, samples):
    expected = fit(counts.drop("s-03"), samples.drop("s-03"), "~ bs(x, df=3)")
    counts.loc["s-03"] = counts["ghost"] = 0
    before = counts.copy(), samples.copy()
    with pytest.warns(DataWarning) as caught:
        results = fit(counts, samples, "~ bs(x, df=3)")
    assert [warning.filename.endswith("studies.py") for warning in caught] == [True, True]
    assert_frame_equal(results.params, expected.params)
    assert results.model.dropped_samples.to_dict() == {"s-03": "no counts"}
    assert results.model.dropped_taxa.to_dict() == {"ghost": "never seen"}
    assert "Dropped 1 taxon (never seen): 'ghost'" in results.summary().as_text()
    assert_frame_equal(counts, before[0])
    assert_frame_equal(samples, before[1])
    with pytest.raises(InputError, match="dropped from the model: never seen"):
        results.score_test("x", "ghost")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c[["t0"]], "single taxon"),
        (lambda c: c["t0"], "single taxon"),
        (lambda c: c.rename(columns={"t1": "t0 "}), "Duplicate taxon labels: 't0'"),
        (lambda c: c.rename(columns={"t0": "k__B", "t1": "k__B|p__F"}), "several taxonomic ranks"),
        (lambda c: 0 * c, "No samples are left"),
    ],
)
def test_unusable_tables(counts, samples, change, message):
    with pytest.raises(InputError, match=message):
        fit(change(counts), samples)


@pytest.mark.parametrize("whole", [1, 0.85, 100])
def test_depth_restores_proportions(counts, samples, clean, whole):
    shares = whole * counts.div(counts.sum(axis=1), axis=0)
    assert "not in reads" in fit(shares, samples).summary().as_csv()
    restored = fit(shares, samples.assign(reads=counts.sum(axis=1)), depth="reads")
    assert_allclose(restored.params, clean.params, atol=1e-9)
    assert_allclose(fit(shares, samples, depth=1000).model.endog.sum(axis=1), 1000)


@pytest.mark.parametrize("depth", [0, -5, np.inf, "site"])
def test_bad_depths(counts, samples, depth):
    with pytest.raises(InputError, match="depth must be a positive number"):
        fit(counts, samples, depth=depth)
