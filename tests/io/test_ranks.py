"""Every table here has Alpha one, Alpha two and Beta one, with 1, 2 and 4 reads in s1."""

import warnings

import pandas as pd
import pytest

from emu_stats import DataWarning, InputError, aggregate_taxa, read_counts, read_taxonomy
from emu_stats.cli import main

COUNTS = pd.DataFrame([[1, 2, 4], [5, 6, 7]], ["s1", "s2"], ["v0", "v1", "v2"])
TAXA = [("Alpha", "Alpha one"), ("Alpha", "Alpha two"), ("Beta", "Beta one")]
ABOVE = "Alphota;Alphia;Alphales;Alphaceae"
GENERA = {"Alpha": 3, "Beta": 4}


def rows(header, row):
    """Write a line for each taxon, with | for a tab."""
    lines = [
        row.format(id=f"v{j}", j=j, g=g, s=s, n=f"{COUNTS.iat[0, j]}|{COUNTS.iat[1, j]}")
        for j, (g, s) in enumerate(TAXA)
    ]
    return "\n".join([*filter(None, [header]), *lines, ""]).replace("|", "\t")


def summed(counts, rank, taxonomy=None, **options):
    return aggregate_taxa(counts, rank, taxonomy, **options).loc["s1"].to_dict()


SCHEMES = {
    "SILVA": (f"Bacteria;{ABOVE};{{g}};{{s}}", "kingdom, phylum, class, order, family, genus, spe"),
    "from the phylum": (f"{ABOVE};{{g}}", "be phylum, class"),
    "EPI2ME": (f"Bacteria;Bacteria_none;{ABOVE};{{g}};{{s}}", "domain, kingdom, phylum"),
    "EPI2ME's genera": (f"Bacteria;Bacillati;{ABOVE};{{g}}", "domain, kingdom, phylum"),
    "PR2 5": ("Eukaryota;TSAR;Div;Sub;Alphia;Alphida;Alphaceae;{g};{s}", "division, subdivision"),
    "PR2 4": ("Eukaryota;Alveolata;Div;Alphia;Alphida;Alphaceae;{g};{s}", "division, class"),
    "NCBI": (f"root;cellular organisms;Bacteria;FCB group;{ABOVE};{{g}};{{s}}", "phylum Alphota"),
    "subfamily": (f"Bacteria;{ABOVE};Alphoideae;{{g}};{{g}} complex;{{s}}", "genus Alpha"),
}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ranks_are_inferred_and_reported(scheme, file):
    lineage, said = SCHEMES[scheme]
    with pytest.warns(DataWarning, match=said):
        taxonomy = read_taxonomy(file(rows("id|Taxon", "{id}|" + lineage)))
    assert summed(COUNTS, "genus", taxonomy) == GENERA
    assert summed(COUNTS, "family", taxonomy) == {"Alphaceae": 7}
    assert summed(COUNTS, "class", taxonomy) == {"Alphia": 7}
    counts = read_counts(file(rows("id|s1|s2|taxonomy", "{id}|{n}|" + lineage)))
    with pytest.warns(DataWarning, match=said):
        assert summed(counts, "genus") == GENERA


def test_a_lineage_that_leaves_the_scheme_is_placed_by_its_names():
    lineages = {f"u{j}": f"Bacteria;{ABOVE};Alpha;Alpha epithet{j}" for j in range(9)}
    lineages["odd"] = f"Bacteria;{ABOVE};Alpha/Beta group;Beta;Beta one"
    counts = pd.DataFrame(1, ["s1"], list(lineages))
    with pytest.warns(DataWarning, match="except in 1 whose"):
        assert summed(counts, "genus", lineages) == {"Alpha": 9, "Beta": 1}


def test_ranks_in_doubt_are_asked_for(file):
    path = file(rows("id|Taxon", "{id}|aa;bb;cc;dd;ee;{g};x{j}"))
    with pytest.raises(InputError, match=r"do not show their ranks.*ranks="):
        read_taxonomy(path)
    ranks = ["domain", "phylum", "class", "order", "family", "genus", "species"]
    assert summed(COUNTS, "genus", read_taxonomy(path, ranks=ranks)) == GENERA
    with pytest.raises(InputError, match="6 ranks cannot name the 7 levels"):
        read_taxonomy(path, ranks=ranks[:-1])
    path = file(rows("tax|s1|s2", "aa;bb;cc;dd;ee;{g};x{j}|{n}"))
    with pytest.raises(InputError, match="ranks="):
        summed(read_counts(path), "genus")
    assert summed(read_counts(path), "genus", ranks=ranks) == GENERA
    assert summed(read_counts(path, ranks=ranks), "genus") == GENERA


def test_the_command_asks_for_ranks_only_to_sum(counts, samples, tmp_path, capsys):
    counts.to_csv(tmp_path / "counts.csv")
    samples.to_csv(tmp_path / "samples.csv")
    lineages = [f"t{j}\taa;bb;c{j % 3};d{j}\n" for j in range(6)]
    (tmp_path / "taxa.tsv").write_text("".join(lineages))
    files = [str(tmp_path / name) for name in ("counts.csv", "samples.csv", "taxa.tsv")]
    command = ["run", *files[:2], "--taxonomy", files[2], "--formula", "~ group", "--test", "group"]
    assert main(command) == 0
    assert main([*command, "--aggregate", "genus"]) == 2
    assert "--ranks" in capsys.readouterr().err
    assert (
        main(
            [*command, "--aggregate", "genus", "--ranks", "order,family,genus,species", "--summary"]
        )
        == 0
    )
    assert "c2" in capsys.readouterr().out


TAXONOMIES = {
    "sequence first": ("id|Sequence|Kingdom|Genus|Species", "{id}|ACGT{j}|Bacteria|{g}|{s}"),
    "any order": ("id|Species|note|Genus|Superkingdom|score", "{id}|{s}|x{j}|{g}|Bacteria|1"),
    "between ranks": ("id|Kingdom|Sequence|Genus", "{id}|Bacteria|ACGT{j}|{g}"),
    "SINTAX": ("", "{id};size=9;|k:Fungi(0.9{j}),g:{g}(0.91),s:Guess(0.04)|+|k:Fungi,g:{g}"),
    "RDP": ("", "{id}|-|Root|rootrank|1.0|Bacteria|domain|1.0|{g}|genus|0.9{j}"),
    "headerless ranks": ("", "{id}|k__Bacteria|f__Alphaceae|g__{g}"),
}


@pytest.mark.parametrize("style", TAXONOMIES)
def test_taxonomies_that_state_their_ranks(style, file):
    taxonomy = read_taxonomy(file(rows(*TAXONOMIES[style])))
    assert list(taxonomy.index) == list(COUNTS)
    assert summed(COUNTS, "genus", taxonomy) == GENERA


@pytest.mark.parametrize(
    "row",
    [
        "{id}|d:B(1.00),g:{g}(0.9),s:{s}(0.7{j})|+",
        "{id}||{g}|genus|0.9|{s}|species|0.7{j}",
    ],
)
def test_a_cutoff_is_applied_where_the_classifier_had_none(row, file):
    path = file(rows("", row) + "v3\t\n")
    with pytest.warns(DataWarning, match=r"under 0.8 were left out, in 3 taxa"):
        assert "species" not in read_taxonomy(path).dropna(axis=1, how="all")
    assert read_taxonomy(path, min_confidence=0.5)["species"].notna().tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("first", ["Unassigned", "No blast hit", "k__Bacteria", ""])
def test_a_first_row_is_not_taken_for_a_header(first, file):
    text = f"u\t{first}\t1.00\n" + rows("", "{id}|k__Bacteria; g__{g}|0.9")
    assert list(read_taxonomy(file(text)).index) == ["u", "v0", "v1", "v2"]


TABLES = {
    "Emu": ("species|genus|family|clade|superkingdom|subspecies|s1|s2", "{s}|{g}|F||B||{n}"),
    "Emu with IDs": ("tax_id|species|genus|superkingdom|s1|s2", "1{j}|{s}|{g}|B|{n}"),
    "ranks last": ("species|s1|s2|genus|family", "{s}|{n}|{g}|F"),
    "taxpasta": (
        "taxonomy_id|name|rank|lineage|id_lineage|s1|s2",
        f"1{{j}}|{{s}}|species|Bacteria;A group;{ABOVE};{{g}};{{s}}|1;2;{{j}}|{{n}}",
    ),
    "taxpasta's ancestors": (
        "taxonomy_id|name|rank|lineage|rank_lineage|s1|s2",
        "1{j}|x{j}|species|root;aa;{g};bb{j}|no rank;superkingdom;genus;clade|{n}",
    ),
}


@pytest.mark.parametrize("tool", TABLES)
def test_counts_that_carry_their_ranks(tool, file):
    path = file(rows(*TABLES[tool]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        assert summed(read_counts(path), "genus") == GENERA
        assert read_taxonomy(path)["genus"].tolist() == ["Alpha", "Alpha", "Beta"]


NESTED = [
    ("2", "superkingdom", "Bacteria", 10), ("10", "genus", "Bacteria;Alpha", 3),
    ("11", "species", "Bacteria;Alpha;Alpha one", 1),
    ("12", "species", "Bacteria;Alpha;Alpha two", 2),
    ("20", "genus", "Bacteria;Beta", 4), ("21", "species", "Bacteria;Beta;Beta one", 4),
]  # fmt: skip


@pytest.mark.filterwarnings("ignore:The lineages have no prefixes")
@pytest.mark.parametrize("shown", [["rank"], ["lineage"], ["rank", "lineage"]])
def test_rows_of_several_ranks_need_one_chosen(shown, file):
    table = pd.DataFrame(NESTED, columns=["taxonomy_id", "rank", "lineage", "s1"]).eval("s2 = s1")
    path = file(table[["taxonomy_id", *shown, "s1", "s2"]].to_csv(sep="\t", index=False))
    with pytest.raises(InputError, match=r"several ranks.*rank="):
        read_counts(path)
    with pytest.warns(DataWarning, match="Left out 30.0% of the reads"):
        assert read_counts(path, rank="genus").loc["s1"].to_dict() == {"10": 3, "20": 4}


def test_rows_that_lack_their_members_reads_get_them(file):
    table = pd.DataFrame(NESTED, columns=["taxonomy_id", "rank", "lineage", "s1"])
    path = file(table.assign(s1=[0, 5, 1, 2, 0, 4], s2=0).to_csv(sep="\t", index=False))
    with pytest.warns(DataWarning, match="added to each genus"):
        assert read_counts(path, rank="genus").loc["s1"].to_dict() == {"10": 8, "20": 4}


def test_the_rank_that_a_sequence_reached_is_no_nesting(file):
    path = file("id,rank,s1,s2\nASV1,genus,9,9\nASV2,species,1,2\n")
    with pytest.warns(DataWarning, match="Moved the text"):
        assert read_counts(path).shape == (2, 2)


def test_nested_lineages_of_epi2me(file):
    path = f"Bacteria;Bacteria_none;{ABOVE};Alpha".split(";")
    text = "tax,s1,s2\n" + "".join(f"{';'.join(path[:k])},3,4\n" for k in range(1, 8))
    with pytest.warns(DataWarning, match="domain, kingdom, phylum"):
        assert list(read_counts(file(text), rank="family")) == [";".join(path[:6])]


def test_a_kraken_report_keeps_namesakes_apart_and_counts_what_is_left(file):
    text = (
        "#perc|tot_all|tot_lvl|A_all|A_lvl|B_all|B_lvl|lvl_type|taxid|name\n"
        "9|50|50|25|25|25|25|U|0|unclassified\n91|100|70|60|40|40|30|R|1|root\n"
        "1|10|10|5|5|5|5|G|1386|  Bacillus\n2|20|20|15|15|5|5|G|55087|  Bacillus\n"
    )
    with pytest.warns(DataWarning, match="Left out 70.0% of the reads"):
        found = read_counts(file(text.replace("|", "\t")), rank="genus")
    assert found.loc["A"].to_dict() == {"Bacillus (1386)": 5, "Bacillus (55087)": 15}


def test_a_rank_that_names_cannot_show_is_reported():
    lineages = {
        "v0": f"Bacteria;FCB group;{ABOVE};Alpha",
        "v1": "Bacteria;Betota;x;y;Betaceae;Beta",
    }
    with pytest.warns(DataWarning, match="Some show no class or order"):
        found = summed(COUNTS[["v0", "v1"]], "class", lineages)
    assert found == {"Alphia": 1, "unclassified Betota": 2}


def test_titles_above_a_header_are_no_taxa(file):
    text = "Results of run 4\t\nMarch\t\n" + rows("Feature ID|Taxon", "{id}|k__Bacteria; g__{g}")
    assert list(read_taxonomy(file(text)).index) == list(COUNTS)


def test_a_bad_confidence_is_refused(file):
    text = rows("", "{id}||Bacteria|domain|1.0|{g}|genus|0.9{j}").replace("0.91", "NA")
    with pytest.raises(InputError, match="Line 2: the confidence 'NA'"):
        read_taxonomy(file(text))


def test_a_slip_that_splits_a_genus_gets_a_warning():
    lineages = {"v0": "f__A\u00e9;g__X", "v1": "f__Ae\u0301;g__X", "v2": "f__a\u00e9.;g__X"}
    with pytest.warns(DataWarning, match="differ only in case or punctuation"):
        assert list(summed(COUNTS, "genus", lineages).values()) == [3, 4]


def test_one_stray_line_does_not_switch_off_the_cutoff(file):
    with pytest.raises(InputError, match="Line 1 is not a prediction"):
        read_taxonomy(file("query\tcall\tstrand\tkept\n" + rows(*TAXONOMIES["SINTAX"])))
