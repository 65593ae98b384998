"""The files come from R itself, through ``tests/data/r/make.R``."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from emu_stats import (
    DataWarning,
    InputError,
    aggregate_taxa,
    read_counts,
    read_samples,
    read_taxonomy,
)

from ..studies import DATA

R = DATA / "r"
EXPERIMENTS = ["experiment.rds", "tree_experiment.rds"]
# Each holds counts, covariates and a taxonomy, among much else.
WHOLE = ["phyloseq.rds", "sequences.rds", "workspace.RData", "cluttered.RData", "ascii.RData"]
WHOLE += [*EXPERIMENTS, "mrexperiment.rds"]


@pytest.mark.parametrize(
    "name", [*WHOLE, "by_sample.rds", "matrix.rds", "native.rds", "tibble.rds"]
)
def test_counts_have_samples_in_rows(name):
    counts = read_counts(R / name)
    assert (list(counts.index), list(counts)) == (
        ["s1", "s2", "s3", "004"],
        ["otu1", "otu2", "otu3"],
    )
    assert counts.to_numpy().tolist() == [[5, 0, 12], [7, 3, 9], [0, 4, 1], [8, 2, 6]]


@pytest.mark.parametrize("name", [*WHOLE, "samples.rds"])
def test_covariates_keep_their_types_and_baseline(name):
    samples = read_samples(R / name)
    assert list(samples["arm"].cat.categories) == ["placebo", "drug"]
    assert samples.loc["s1"].tolist() == [
        "placebo",
        30.5,
        1,
        True,
        "caf\u00e9",
        pd.Timestamp("2020"),
    ]
    assert samples.isna().sum().tolist() == [1, 1, 1, 0, 1, 0]


@pytest.mark.parametrize("name", [*WHOLE, "ranks.rds"])
def test_taxonomy(name):
    taxonomy = read_taxonomy(R / name)
    assert list(taxonomy) == ["family", "genus"]
    assert taxonomy["genus"].dropna().to_dict() == {"otu1": "Alistipes", "otu2": "Alistipes"}


@pytest.mark.parametrize("name", WHOLE)
def test_counts_carry_their_taxonomy(name):
    genera = aggregate_taxa(read_counts(R / name), "genus")
    assert genera.loc["s2"].to_dict() == {"Alistipes": 10, "unclassified S24-7": 9}


def test_several_tables_need_a_name():
    with pytest.raises(InputError, match=r"'counts', 'samples'.*name="):
        read_counts(R / "tables.RData")
    assert read_counts(R / "tables.RData", name="counts").shape == (3, 4)


def test_faults_are_named(file):
    with pytest.raises(InputError, match="has no taxonomy"):
        read_taxonomy(R / "by_sample.rds")
    with pytest.raises(InputError, match="text, not counts"):
        read_counts(R / "ranks.rds")
    with pytest.raises(InputError, match="truncated"):
        read_counts(file((R / "matrix.rds").read_bytes()[:70]))


def test_no_cut_file_gives_a_table(file):
    whole = gzip.decompress((R / "experiment.rds").read_bytes())
    for end in range(30, len(whole), 97):
        with pytest.raises(InputError, match="truncated"):
            read_counts(file(whole[:end]))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_has_several_assays(name):
    counts = read_counts(R / name)
    assert read_counts(R / name, layer="sparse").equals(2 * counts)
    with pytest.raises(InputError, match=r"no assay 'raw'.*'logs', 'counts', 'sparse'"):
        read_counts(R / name, layer="raw")
    with pytest.raises(InputError, match="it is not one"):
        read_counts(R / "phyloseq.rds", layer="counts")


def test_tables_in_a_list():
    with pytest.raises(InputError, match=r"'data\$counts', 'data\$samples'.*name="):
        read_counts(R / "list.rds")
    assert read_counts(R / "list.rds", name="data$counts").equals(read_counts(R / "matrix.rds"))
    assert read_samples(R / "list.rds", name="samples").equals(read_samples(R / "samples.rds"))


def test_columns_of_every_kind():
    with pytest.warns(DataWarning, match="Left out the columns 'notes'"):
        found = read_samples(R / "columns.rds")
    np.testing.assert_allclose(found.pop("z"), stats.zscore([1, 2, 3, 6], ddof=1))
    assert found.astype(object).where(found.notna(), None).to_dict("list") == {
        "axes.a": [1, 2, 3, 4],
        "axes.b": [5, 6, 7, 8],
        "reads": [3_000_000_000, 1000, None, 0],
        "cage": ["1", "100000", None, "2"],
        "dose": ["0.5", "1e+05", None, "0.3"],
        "sorted": [1, 2, 3, 4],
    }


def test_row_names_that_are_numbers_stay():
    assert read_samples(R / "numbered.rds")["arm"].to_dict() == dict(
        zip("1234", "aabb", strict=True)
    )
    tagged = read_samples(R / "tagged.rds")
    assert tagged["ID"].to_dict() == {"11": 13, "12": 11, "13": 14, "14": 12}
    assert list(tagged.index) == list(read_counts(R / "tagged.rds").index)


def test_row_numbers_give_way_to_ids_only_where_nothing_is_in_doubt():
    assert list(read_samples(R / "subset.rds").index) == ["s4", "s2"]
    with pytest.raises(InputError, match=r"id_column='row.names' or id_column='ID'"):
        read_samples(R / "numbered_tagged.rds")
    for column, ids in (("row.names", "1234"), ("ID", "3142")):
        assert list(read_samples(R / "numbered_tagged.rds", id_column=column).index) == list(ids)
