"""One report for each sample, in the formats that the profilers document."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats import DataWarning, EmuModel, InputError, aggregate_taxa, read_counts
from emu_stats.cli import main

from ..studies import quietly

# Two genera share a name, and are told apart by their families.
SPECIES = [("Aceae", "Alpha", "Alpha one"), ("Aceae", "Alpha", "Alpha two")]
SPECIES += [("Aceae", "Twin", "Twin one"), ("Beceae", "Twin", "Twin two")]
READS = pd.DataFrame(
    [[10, 20, 30, 40], [0, 5, 7, 9], [3, 4, 0, 0], [8, 1, 6, 2]], ["S1", "S11", "S21", "S31"]
)


def clades(row):
    """Each clade that has reads, from the top down, with an ID and its members' reads."""
    paths = sorted({each[:k] for each in SPECIES for k in (1, 2, 3)})
    for number, path in enumerate(paths, 10):
        if reads := sum(
            n for each, n in zip(SPECIES, row, strict=True) if each[: len(path)] == path
        ):
            yield path, number, reads


def lineage(path, mark="|"):
    return mark.join(["k__Bacteria", *(f"{r}__{n}" for r, n in zip("fgs", path, strict=False))])


def kraken(row, more=""):
    lines = [f" 50.00\t9\t9\t{more}U\t0\tunclassified", f" 50.00\t{sum(row)}\t0\t{more}R\t1\troot"]
    return lines + [
        f"  1.00\t{n}\t{n * (len(p) == 3)}\t{more}{'FGS'[len(p) - 1]}\t{k}\t{'  ' * len(p)}{p[-1]}"
        for p, k, n in clades(row)
    ]


def bracken(row):
    titles = "name taxonomy_id taxonomy_lvl kraken_assigned_reads added_reads new_est_reads"
    lines = [
        f"{p[-1]}\t{k}\tS\t1\t{n - 1}\t{n}\t{n / sum(row):.5f}"
        for p, k, n in clades(row)
        if len(p) == 3
    ]
    return ["\t".join([*titles.split(), "fraction_total_reads"]), *lines]


def metaphlan(row):
    top = ["#mpa_vJan21", "#metaphlan x.fq", "#SampleID\tMetaphlan_Analysis"]
    top.append("#clade_name\tNCBI_tax_id\trelative_abundance\tadditional_species")
    return top + [f"{lineage(p)}\t2|{k}\t{n}" + "\t" * (k % 2) for p, k, n in clades(row)]


def metaphlan_reads(row):
    titles = "#clade_name clade_taxid relative_abundance coverage"
    top = ["\t".join([*titles.split(), "estimated_number_of_reads_from_the_clade"])]
    lines = [f"{lineage(p)}\t2|{k}\t1.5\t0.1\t{n}" for p, k, n in clades(row)]
    return [*top, "UNCLASSIFIED\t-1\t38.9\t-\t99", *lines, "#estimated total number of reads: 9"]


def sylph(row):
    lines = [
        f"x.fq\t{p[-1]}\t{100 * n / sum(row):.4f}\t{n}\tNA-NA"
        for p, _, n in clades(row)
        if len(p) == 3
    ]
    return ["Sample_file\tGenome_file\tTaxonomic_abundance\tSequence_abundance\tANI_5-95", *lines]


def sylph_tax(row):
    top = ["#SampleID\tx.fq", "clade_name\trelative_abundance\tsequence_abundance\tANI"]
    return top + [f"{lineage(p)}\t1.5\t{n}\tNA" for p, _, n in clades(row)]


def singlem(row):
    lines = [f"x\t{n}\tRoot; {lineage(p, '; ')}" for p, _, n in clades(row) if len(p) == 3]
    return ["sample\tcoverage\ttaxonomy", *lines]


FORMATS = {
    "Kraken": kraken,
    "Kraken with minimizers": lambda row: kraken(row, "77\t66\t"),
    "Bracken": bracken,
    "MetaPhlAn": metaphlan,
    "MetaPhlAn with reads": metaphlan_reads,
    "sylph": sylph,
    "sylph-tax": sylph_tax,
    "singleM": singlem,
    "mpa": lambda row: [f"{lineage(p)}\t{n}" for p, _, n in clades(row)],
}


@pytest.fixture
def folder(tmp_path):
    def write(writer, end="\n"):
        (place := tmp_path / "reports").mkdir(exist_ok=True)
        for sample, row in READS.iterrows():
            (place / f"{sample}_k2.report.txt").write_bytes(end.join([*writer(row), ""]).encode())
        return place

    return write


def columns(table):
    return sorted(map(tuple, table.to_numpy().T))


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_reads(folder, name, end):
    place = folder(FORMATS[name], end)
    counts = read_counts(place, rank=None if name == "sylph" else "species")
    assert list(counts.index) == list(READS.index)
    assert columns(counts) == columns(READS)


@pytest.mark.parametrize("name", ["Kraken", "MetaPhlAn", "sylph-tax", "singleM", "mpa"])
def test_genera_of_one_name_stay_apart_and_agree_with_their_species(folder, name):
    place = folder(FORMATS[name])
    genera = read_counts([place / f"{k}_k2.report.txt" for k in READS.index], rank="genus")
    assert columns(genera) == columns(pd.concat([READS[0] + READS[1], READS[2], READS[3]], axis=1))
    assert columns(aggregate_taxa(read_counts(place, rank="species"), "genus")) == columns(genera)


def test_the_model_and_the_command_take_a_folder_or_a_list(folder, tmp_path):
    place, sheet = folder(kraken), tmp_path / "samples.csv"
    pd.DataFrame({"x": [0.1, 0.4, 0.2, 0.9]}, READS.index).to_csv(sheet)
    files = [str(each) for each in sorted(place.iterdir())]
    for counts in (place, files):
        model = EmuModel.from_formula("~ x", sheet, counts=counts, rank="family")
        assert_allclose(model.endog, np.column_stack([READS[[0, 1, 2]].sum(axis=1), READS[3]]))
    flags = ["--formula", "~ x", "--rank", "species", "--output", str(tmp_path / "out.csv")]
    for counts in ([str(place)], files):
        with quietly():
            assert main(["run", *counts, str(sheet), *flags]) == 0
        assert len(pd.read_csv(tmp_path / "out.csv")) == 4
    assert main(["run", *files, str(sheet), *flags[:4], "--report", files[1]]) == 2


def test_packed_files_hidden_files_and_a_folder_for_each_sample(folder, tmp_path):
    place = folder(bracken)
    first, *_ = files = sorted(place.iterdir())
    for path in files:
        (own := tmp_path / path.name.split("_")[0]).mkdir()
        (own / "report.tsv").write_bytes(path.read_bytes())
    expected = read_counts(sorted(tmp_path.glob("S*/report.tsv")))
    first.with_name(f"{first.name}.gz").write_bytes(gzip.compress(first.read_bytes()))
    first.unlink()
    (place / ".DS_Store").write_bytes(b"\0")
    assert read_counts(place).equals(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bracken([1, 2, 3, 4]), r"mixed formats.*Kraken's report.*S5_k2.*Bracken's"),
        (["sample,group", "S1,a"], r"S5_k2.*not one sample's report"),
        (kraken([1, 2, 3, 4]) * 2, r"S5_k2.*twice"),
        ([*kraken([1, 2, 3, 4]), "  1.00\t4"], r"S5_k2.*cut short"),
        ([], r"S5_k2.*It is empty"),
    ],
)
def test_a_stray_file_is_refused_by_name(folder, content, message):
    place = folder(kraken)
    (place / "S5_k2.report.txt").write_text("\n".join(content))
    with pytest.raises(InputError, match=message):
        read_counts(place, rank="genus")


def test_a_repeated_sample_and_a_missing_rank_are_refused(folder):
    files = sorted(folder(kraken).iterdir())
    with pytest.raises(InputError, match="The sample 'S11' is repeated"):
        read_counts([*files, files[0]], rank="genus")
    with pytest.raises(InputError, match="among 'family', 'genus', 'species'"):
        read_counts(files)


@pytest.mark.parametrize("name", ["Kraken", "Bracken", "MetaPhlAn", "sylph", "singleM"])
def test_one_report_alone_says_what_it_is(folder, name):
    path = folder(FORMATS[name]) / "S1_k2.report.txt"
    for given in (path, [path]):
        with pytest.raises(InputError, match=f"It is {name}'s.*Give a list"):
            read_counts(given)


def test_reads_above_the_rank_are_counted(folder):
    place = folder(
        lambda row: [
            line.replace("\tS\t", "\tG1\t") if "Twin two" in line else line for line in kraken(row)
        ]
    )
    with pytest.warns(DataWarning, match=f"Left out {READS[3].sum() / READS.sum().sum():.1%}"):
        read_counts(place, rank="species")
