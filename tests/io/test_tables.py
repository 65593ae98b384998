"""Rules that hold in every format, on invented files in other tools' layouts."""

import bz2
import copy
import json
import pickle
import struct

import numpy as np
import pandas as pd
import pytest

from emu_stats import (
    DataWarning,
    EmuModel,
    InputError,
    aggregate_taxa,
    read_counts,
    read_samples,
    read_taxonomy,
)
from emu_stats.cli import main

from ..studies import DATA

IN = DATA / "inputs"
quietly = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")


def test_leftover_row_numbers_do_not_name_samples(file):
    counts = read_counts(IN / "row_numbers/counts_by_mouse.csv")
    sheet = IN / "row_numbers/sheet_subset.rds"
    for path in (sheet, file(read_samples(sheet).astype({"Subject": int}).to_csv())):
        with pytest.raises(InputError, match=r"id_column='Subject' or id_column='row\.names'"):
            EmuModel.from_formula("~ group", read_samples(path), counts=counts)
        for column, sign in (("Subject", 1), ("row.names", -1)):
            model = EmuModel.from_formula(
                "~ group", read_samples(path, id_column=column), counts=counts
            )
            assert sign * model.fit().params.iloc[1]["otuA"] > 1.5
    in_memory = pd.DataFrame(read_samples(sheet).to_dict("list"), list(range(1, 17)))
    with pytest.raises(InputError, match=r"set_index\('Subject'\)"):
        EmuModel.from_formula("~ group", in_memory, counts=counts)


def test_leftover_row_numbers_do_not_name_taxa(file):
    counts = read_counts(IN / "row_numbers/sorted_otu_frame.rds")
    genera = aggregate_taxa(
        counts, "genus", read_taxonomy(IN / "row_numbers/filtered_taxonomy.rds")
    )
    assert genera["Genusa"].tolist() == counts["otuA"].tolist()
    assert list(read_counts(file(",name,a,b\n3,x,1,2\n1,y,3,4\n")).index) == ["x", "y"]


@pytest.mark.parametrize(
    ("name", "strays"),
    [("r_values/total_column.rds", ["Total"]), ("r_values/c_taxid.rds", ["taxonomy_id"]),
     ("containers/with_total.biom", ["Total", "__no_feature"])],
)  # fmt: skip
def test_totals_and_descriptions_are_set_aside(name, strays):
    with pytest.warns(DataWarning) as caught:
        counts = read_counts(IN / name)
    assert not set(strays) & {*counts.index, *counts.columns}
    assert all(any(k in str(each.message) for each in caught) for k in strays)


def test_what_r_declares_about_values():
    def column(name):
        return read_samples(IN / f"r_values/s_{name}.rds").iloc[:, -1]

    assert column("haven_spss").fillna(0).tolist() == [22, 0, 31, 25]
    assert column("haven").tolist() == ["never", "former", "current", "never"]
    assert list(column("haven").cat.categories) == ["never", "former", "current"]
    assert column("gbk").tolist() == ["\u7537", "\u5973"] * 2
    assert column("tz").iloc[0] == pd.Timestamp("2021-03-01")
    assert column("date9999").dt.year.fillna(0).tolist() == [2021, 9999, 2021, 0]
    assert "1234567890123456" in read_counts(IN / "r_values/c_dblnames.rds").index


@pytest.mark.parametrize(
    ("path", "cause"),
    [(IN / "r_values/c_naname.rds", "Name 2 .* is NA"), (IN / "r_values/c_zstd.rds", "zstd"),
     (DATA / "r/runs.rds", "'run1', 'run2'.*mergeSequenceTables.*pd.concat")],
)  # fmt: skip
def test_refusals_name_the_cause(path, cause):
    with pytest.raises(InputError, match=cause):
        read_counts(path)


@quietly
def test_ranks_beside_blanks_and_metadata():
    folder = IN / "taxonomy"
    genera = aggregate_taxa(read_counts(folder / "emu_blank_ranks.tsv"), "genus")
    assert genera.loc["s1"].to_dict() == {"Alpha": 3, "Beta": 4}
    assert list(read_counts(folder / "barplot_level1.csv")) == ["Bacteria", "Archaea", "Unassigned"]
    assert read_taxonomy(folder / "barplot_prefixed.csv")["genus"].nunique() == 5
    counts = read_counts(folder / "barplot_species.csv", ranks=["domain", "phylum", "genus"])
    assert list(aggregate_taxa(counts, "phylum")) == ["Bacillota", "Bacteroidota", "Actinomycetota"]
    assert read_taxonomy(folder / "rescript.tsv").loc["a", "domain"] == "Eukaryota"
    gapped = read_counts(folder / "tp_gap.tsv", rank="genus")
    assert gapped.loc["S1"].to_dict() == {"561": 53, "1301": 9, "Bacteroides": 30}
    blank = read_taxonomy(IN / "containers/blank_rank.biom", ranks=["domain", "phylum", "class"])
    assert blank.loc["otuA"].dropna().to_dict() == {"domain": "Bacteria", "class": "Clostridia"}


def test_given_ranks_that_defy_a_prefix():
    with pytest.warns(DataWarning, match="'c__Bacilli' was taken as a genus"):
        read_taxonomy(IN / "taxonomy/ranks_prefixed.tsv", ranks=["kingdom", "phylum", "genus"])


def test_a_spreadsheets_errors_and_escapes(file):
    with pytest.warns(DataWarning, match="'#REF!', in 1 cell, read as missing"):
        assert read_samples(IN / "containers/error_cell.xlsx")["group"].isna().sum() == 1
    with pytest.warns(DataWarning, match="#DIV/0!"):
        assert read_samples(file("id;x\na;1,5\nb;#DIV/0!\nc;2\n"))["x"].sum() == 3.5
    assert read_samples(IN / "containers/escaped_return.xlsx")["group"].nunique() == 2


LONG = {
    "tidy": "sample,cell_type,n\na,T,1\na,B,2\nb,T,3\n",
    "taxa first": "OTU,Sample,Abundance,age\nT,a,1,30\nB,a,2,30\nT,b,3,41\n",
    "from R": ",who,what,n\n1,a,T,1\n2,a,B,2\n4,b,T,3\n",
    "taxpasta": "taxonomy_id\tcount\tsample\nT\t1\ta\nB\t2\ta\nT\t3\tb\n",
}


@pytest.mark.parametrize("layout", LONG)
def test_long_tables_are_pivoted(layout, file):
    with pytest.warns(DataWarning, match="pivoted.*1 pair without a row became 0"):
        counts = read_counts(file(LONG[layout]))
    assert counts.to_dict("index") == {"a": {"T": 1, "B": 2}, "b": {"T": 3, "B": 0}}


def test_long_tables_in_r_and_in_memory(file):
    with pytest.warns(DataWarning, match="pivoted"):
        counts = read_counts(DATA / "r/long.rds")
    assert counts["s1"].to_dict() == {"otu1": 5, "otu2": 0, "otu3": 12}
    long = pd.read_csv(IN / "long_counts.csv")
    wide = long.pivot(index="sample", columns="cell_type", values="n")[["T", "B"]]
    samples = pd.DataFrame({"x": np.arange(len(wide)) % 2}, wide.index)
    with pytest.warns(DataWarning, match="pivoted"):
        assert (EmuModel.from_formula("~ x", samples, counts=long).endog == wide).all(axis=None)
    with pytest.raises(InputError, match="'a', 'T' is repeated"):
        read_counts(file(LONG["taxa first"] + "T,a,5,30\n"))


@quietly
def test_lefse(file):
    counts = read_counts(IN / "lefse_input.tsv", rank="phylum")
    samples = read_samples(IN / "lefse_input.tsv")
    assert samples["Class"].tolist() == ["fed", "fed", "fasted", "fasted"]
    assert counts.loc[samples.index].iloc[:, 0].tolist() == [61.5, 58.25, 20.5, 24]
    head, *rows = (IN / "lefse_input.tsv").read_text().splitlines()
    named = file("\n".join([head, "subject_id\t7\t8\t9\t10", *rows]))
    assert list(read_counts(named, rank="phylum").index) == list(read_samples(named).index)
    assert list(read_samples(named).index) == ["7", "8", "9", "10"]


@pytest.mark.parametrize(
    "metadata",
    [{"taxonomy": ["k__Bacteria", None, "g__Rothia"]}, ["k__Bacteria", "g__Rothia"],
     {"Kingdom": "Bacteria", "Genus": "Rothia"}],
)  # fmt: skip
def test_the_taxonomy_of_biom_1(metadata, file):
    table = json.loads((IN / "containers/with_total.biom").read_text())
    for row in table["rows"]:
        row["metadata"] = metadata
    assert set(read_taxonomy(file(json.dumps(table)))["genus"]) == {"Rothia"}


def test_annotation_is_not_copied_at_every_step():
    counts = read_counts(DATA / "r/phyloseq.rds")
    assert copy.deepcopy(counts.attrs)["genus"] is counts.attrs["genus"]
    assert type(pickle.loads(pickle.dumps(counts)).attrs["genus"]) is dict


def r_file(body):
    return bz2.compress(b"X\n" + struct.pack(">3i", 2, 0, 0) + body)


@pytest.mark.parametrize("name", ["nulls_2e7.rds", "rownames_1e8.rds", "texts", "lines"])
def test_small_files_that_unpack_to_millions(name, file, capsys):
    made = {
        "texts": lambda: r_file(struct.pack(">2i", 16, 6_000_000) + bytes(6_000_000)),
        "lines": lambda: bz2.compress(b"\n" * 6_000_000),
    }
    path = str(file(made[name]()) if name in made else IN / "limits" / name)
    assert main(["run", path, path, "--formula", "~ x", "--test", "x"]) == 2
    assert "size limit of" in capsys.readouterr().err
