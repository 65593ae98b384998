import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from emu_stats import DataWarning, EmuModel, InputError, read_counts

from ..studies import fit

LIBRARIES = {
    "polars": lambda f: pl.DataFrame(f.to_dict("list")),
    "lazy polars": lambda f: pl.DataFrame(f.to_dict("list")).lazy(),
    "Arrow": lambda f: pa.table(f.to_dict("list")),
    "Arrow-backed pandas": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("taxa_in_rows", [False, True])
def test_other_libraries_are_matched_by_label(library, taxa_in_rows, counts, samples, clean):
    convert, reversed_rows = LIBRARIES[library], counts.iloc[::-1]
    table = (
        reversed_rows.T.rename_axis("taxon") if taxa_in_rows else reversed_rows.rename_axis("run")
    )
    found = fit(convert(table.reset_index()), convert(samples.rename_axis("run").reset_index()))
    assert_frame_equal(found.params, clean.params, check_names=False, check_column_type=False)


def test_ids_that_match_nothing_are_not_matched_by_position(counts, samples):
    convert = LIBRARIES["polars"]
    other = counts.rename(index=lambda s: f"run{s[::-1]}")
    with pytest.raises(InputError, match="do not match"):
        fit(convert(other.reset_index(names="a")), convert(samples.reset_index(names="b")))


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("total", [None, 1e4])
def test_a_logged_anndata_is_noticed_and_its_layer_can_be_used(
    marked, total, counts, samples, clean
):
    scaled = counts if total is None else counts.div(counts.sum(axis=1), axis=0) * total
    data = anndata.AnnData(
        np.log1p(scaled).astype("f4"), samples, layers={"raw": counts.to_numpy()}
    )
    data.uns |= {"log1p": {"base": None}} if marked else {}
    with pytest.raises(InputError, match=r"like logs.*layer="):
        EmuModel.from_formula("~ group + x", data)
    found = EmuModel.from_formula("~ group + x", data, layer="raw").fit()
    np.testing.assert_allclose(found.params, clean.params)


def test_layers_of_a_file(counts, tmp_path):
    # AnnData cannot yet write the strings of pandas 3.
    with pd.option_context("future.infer_string", False):
        table = pd.DataFrame(counts.to_numpy(), list(counts.index), list(counts.columns))
        data = anndata.AnnData(np.log1p(table), layers={"raw": table.to_numpy()})
        data.write_h5ad(tmp_path / "data.h5ad")
    assert (read_counts(tmp_path / "data.h5ad", layer="raw") == counts).all(axis=None)
    with pytest.raises(InputError, match=r"no layer 'counts'.*'raw'"):
        read_counts(tmp_path / "data.h5ad", layer="counts")


@pytest.mark.parametrize("formula", ["~ group + age", "~ group"])
def test_a_covariate_among_the_taxa_is_set_aside(formula, counts, samples):
    samples["age"] = np.arange(24) + 20
    with pytest.warns(DataWarning, match="a covariate.*'age'"):
        results = fit(pd.concat([counts, samples["age"]], axis=1), samples, formula)
    np.testing.assert_allclose(results.params, fit(counts, samples, formula).params)


@pytest.mark.parametrize("backed", [False, True])
def test_an_ordered_dictionary_keeps_its_baseline(backed, counts, samples):
    samples["group"] = pd.Categorical(samples["group"], ["b", "a"], ordered=True)
    table = pa.Table.from_pandas(samples.rename_axis("run").reset_index())
    data = table.to_pandas(types_mapper=pd.ArrowDtype) if backed else table
    assert "group[T.a]" in fit(counts, data).params.index


@pytest.mark.parametrize("total", [0.01, 1, 10, 30])
def test_shrunken_counts_are_not_called_logs(total, counts, samples):
    shrunken = counts.div(counts.sum(axis=1), axis=0) * total
    assert "not in reads" in fit(shrunken, samples).summary().as_csv()
    assert fit(shrunken, samples, depth=1000).converged
