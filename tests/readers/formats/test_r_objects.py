"""The files come from R itself, through ``tests/data/r/make.R``."""

import sys

import pandas as pd
import pytest

from emu_stats import InputError, aggregate_taxa, read_counts, read_samples, read_taxonomy

from ...studies import DATA

R = DATA / "r"


@pytest.mark.parametrize(
    "name", ["phyloseq.rds", "by_sample.rds", "matrix.rds", "tibble.rds", "workspace.RData"]
)
def test_counts_have_samples_in_rows(name):
    counts = read_counts(R / name)
    assert (list(counts.index), list(counts)) == (
        ["s1", "s2", "s3", "004"],
        ["otu1", "otu2", "otu3"],
    )
    assert counts.to_numpy().tolist() == [[5, 0, 12], [7, 3, 9], [0, 4, 1], [8, 2, 6]]


@pytest.mark.parametrize("name", ["phyloseq.rds", "samples.rds", "workspace.RData"])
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


@pytest.mark.parametrize("name", ["phyloseq.rds", "ranks.rds"])
def test_taxonomy(name):
    taxonomy = read_taxonomy(R / name)
    assert list(taxonomy) == ["family", "genus"]
    assert taxonomy["genus"].dropna().to_dict() == {"otu1": "Alistipes", "otu2": "Alistipes"}


def test_counts_carry_their_taxonomy():
    genera = aggregate_taxa(read_counts(R / "phyloseq.rds"), "genus")
    assert genera.loc["s2"].to_dict() == {"Alistipes": 10, "unclassified S24-7": 9}


def test_several_tables_need_a_name():
    with pytest.raises(InputError, match=r"'counts', 'samples'.*name="):
        read_counts(R / "tables.RData")
    assert read_counts(R / "tables.RData", name="counts").shape == (3, 4)


def test_faults_are_named(file, monkeypatch):
    with pytest.raises(InputError, match="has no taxonomy"):
        read_taxonomy(R / "by_sample.rds")
    with pytest.raises(InputError, match="text, not counts"):
        read_counts(R / "ranks.rds")
    with pytest.raises(InputError, match="truncated"):
        read_counts(file((R / "matrix.rds").read_bytes()[:70]))
    monkeypatch.setitem(sys.modules, "rdata.parser", None)
    with pytest.raises(ImportError, match="pip install rdata"):
        read_counts(R / "matrix.rds")
