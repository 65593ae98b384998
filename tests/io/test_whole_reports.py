"""Reports are whole or refused, and are read as their formats declare."""

import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats import (
    InputError,
    aggregate_taxa,
    differential_abundance,
    read_counts,
    read_samples,
    read_taxonomy,
)
from emu_stats.cli import main

from ..studies import DATA, small_study
from . import test_reports as formats

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
FILES = DATA / "inputs" / "files"


def percentages(row):
    top = ["#mpa_vJan21", "#clade_name\tNCBI_tax_id\trelative_abundance\tadditional_species"]
    found = sorted(formats.clades(row), key=lambda clade: len(clade[0]))
    return [
        *top,
        "k__Bacteria\t2\t100.0\t",
        *(f"{formats.lineage(p)}\t2|{k}\t{100 * n / sum(row):.5f}\t" for p, k, n in found),
    ]


@pytest.mark.parametrize("write", [formats.kraken, formats.bracken, formats.sylph, percentages])
def test_a_report_that_is_cut_anywhere_is_refused_by_name_or_has_lost_nothing(write, tmp_path):
    text = "\n".join(write(formats.READS.iloc[0])) + "\n"
    rank = None if write is formats.sylph else "species"
    for name in "AB":
        (tmp_path / f"{name}.txt").write_text(text)
    expected, wrong = read_counts(tmp_path, rank=rank), []
    for length in range(
        text.index("\n", text.index("Ac") if "Ac" in text else text.index("Alpha")), len(text)
    ):
        (tmp_path / "B.txt").write_text(text[:length])
        try:
            right = read_counts(tmp_path, rank=rank).equals(expected)
        except InputError as error:
            right = "B.txt" in str(error)
        wrong += [] if right else [text[:length][-30:]]
    assert wrong == []


def test_a_list_without_a_sum_must_end_as_the_others_do(tmp_path):
    (tmp_path / "A.txt").write_text("one\t10\ntwo\t200\n")
    (tmp_path / "B.txt").write_text("one\t10\ntwo\t2")
    with pytest.raises(InputError, match=r"B\.txt.*cut short"):
        read_counts(tmp_path)


@pytest.mark.parametrize(
    ("name", "rank", "cause"),
    [
        ("kraken_cut", "species", r"B\.txt.*cut short"),
        ("kraken_two_databases", "species", "two databases"),
        ("coverm_mixed", None, "'Mean'.*'Read Count'"),
    ],
)
def test_refused(name, rank, cause):
    with pytest.raises(InputError, match=cause):
        read_counts(FILES / name, rank=rank)


@pytest.mark.parametrize(
    ("name", "rank", "sample", "expected"),
    [
        ("krakenuniq", "species", "A", {"Alpha una": 60, "Alpha duo": 30}),
        ("kraken_with_header", "species", "B", {"Alpha una": 60, "Alpha duo": 30}),
        ("sylph_records.tsv", None, "A.fq", {"phage0": 51, "phage1": 30.5, "phage2": 18.5}),
        ("coverm_counts.tsv", None, "B", {"bin1": 45, "bin2": 55}),
        ("coverm_genes.tsv", None, "A", {"g1": 40, "g2": 20, "g3": 20}),
        (
            "metaphlan_with_blank",
            "phylum",
            "C",
            {"k__Bacteria|p__Alphota": 0, "k__Bacteria|p__Betota": 0},
        ),
        ("ranks_and_taxid.tsv", "phylum", "S2", {"Alphota": 20, "Betota": 80}),
    ],
)
def test_read(name, rank, sample, expected):
    assert read_counts(FILES / name, rank=rank).loc[sample].to_dict() == expected


def test_a_folder_and_one_table_agree(tmp_path):
    parts = [pd.read_csv(path, sep="\t") for path in sorted((FILES / "singlem_shallow").iterdir())]
    pd.concat(parts).to_csv(tmp_path / "all.tsv", sep="\t", index=False)
    for source in (FILES / "singlem_shallow", tmp_path / "all.tsv"):
        assert_allclose(read_counts(source, rank="phylum")["Alphota"], [2.6, 5.2])
    (folder := tmp_path / "sylph").mkdir()
    for name, rows in pd.read_csv(FILES / "sylph_records.tsv", sep="\t").groupby("Sample_file"):
        rows.to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    assert (
        read_counts(folder)
        .set_axis(["A.fq", "B.fq", "C.fq"])
        .equals(read_counts(FILES / "sylph_records.tsv"))
    )


def test_a_covered_fraction_is_no_abundance(tmp_path):
    for name in "AB":
        (tmp_path / f"{name}.tsv").write_text(
            f"Genome\t{name} Covered Fraction\nbin1\t0.9\nbin2\t0.2\n"
        )
    for source in (tmp_path, tmp_path / "A.tsv"):
        with pytest.raises(InputError, match="--methods count --min-covered-fraction 0"):
            read_counts(source)


def test_headers_that_are_marked_or_missing():
    assert read_taxonomy(FILES / "hash_header_taxonomy.tsv").loc["o2", "supergroup"] == "Betobia"
    with pytest.raises(InputError, match="no header"):
        read_samples(FILES / "headerless_sheet.tsv")
    counts = pd.DataFrame({"o1": [1], "o2": [2]})
    assert list(aggregate_taxa(counts, "genus", FILES / "hash_header_taxonomy.tsv")) == [
        "Alpha",
        "Beta",
    ]


def test_one_workbook_for_everything(tmp_path, capsys):
    path = FILES / "one_workbook.xlsx"
    expected = differential_abundance("~ g", path, counts=path, taxonomy=path, rank="genus").table
    other = str(tmp_path / "untitled.xlsx")
    with pd.ExcelWriter(other) as book:
        for k, sheet in enumerate(pd.read_excel(path, None).values(), 1):
            sheet.to_excel(book, sheet_name=f"S{k}", index=False)
    command = [
        "run",
        other,
        other,
        "--taxonomy",
        other,
        "--formula",
        "~ g",
        "--rank",
        "genus",
        "--output",
        str(tmp_path / "out.csv"),
    ]
    while main(command):
        flag = re.search(r"--(\w+)-sheet", capsys.readouterr().err)
        command += [flag[0], {"counts": "S1", "samples": "S2", "taxonomy": "S3"}[flag[1]]]
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["pvalue"], expected["pvalue"])


@pytest.mark.parametrize("numbers", [{}, {"umap": 0.5}])
@pytest.mark.parametrize("saved", [False, True])
def test_a_row_for_each_cell_is_sent_to_crosstab(numbers, saved, tmp_path):
    samples = small_study()[1]
    cells = pd.DataFrame(
        {"sample": [*samples.index] * 10, "cell_type": ["T", "B", "NK", "B", "T"] * 48, **numbers}
    )
    cells = cells.rename("cell{}".format).rename_axis("barcode")
    cells.to_csv(tmp_path / "cells.csv")
    with pytest.raises(InputError, match=r"pd\.crosstab"):
        differential_abundance(
            "~ group", samples, counts=tmp_path / "cells.csv" if saved else cells
        )


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "word",
    ["plain", "contr\u00f4le", "5 \u00b5M", "37\u00b0C \u00b1 1", "M\u00fcller\u2013Stra\u00dfe"],
)
def test_western_and_unicode_sheets(encoding, word, tmp_path):
    (tmp_path / "s.csv").write_bytes(f"sample,group\r\na,{word}\r\nb,other\r\n".encode(encoding))
    assert read_samples(tmp_path / "s.csv")["group"].tolist() == [word, "other"]


def test_a_report_cut_within_its_first_line_is_refused(tmp_path):
    header = "%\treads\ttaxReads\tkmers\tdup\tcov\ttaxID\trank\ttaxName\n"
    for name in "AB":
        (tmp_path / f"{name}.txt").write_text(f"{header}100\t90\t0\t900")
    with pytest.raises(InputError, match=r"A\.txt.*damaged"):
        read_counts(tmp_path, rank="species")
