import gzip
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from emu_stats import DataWarning, InputError, read_counts, read_samples

COUNTS = pd.DataFrame(
    [[1.5, 0, 1200], [2, 3.25, 0], [0, 7, 4]],
    index=["001", "1e5", "NA"],
    columns=["k__B;p__F;g__O'Neil", "Caf\u00e9, sp.", "7"],
).astype({"7": float})
SAMPLES = pd.DataFrame(
    {
        "antibiotics": ["None", "3 months", None],
        "site": ["Crohn's", "caf\u00e9", "a, b"],
        "age": [30.5, np.nan, 7],
        "cage": ["01", "1", "02"],
        "day": [1, 2, 3],
    },
    index=pd.Index(COUNTS.index, name="sample"),
)


def csv(frame, **options):
    return frame.to_csv(index_label="sample", lineterminator="\n", **options)


SAVED_AS = {
    "csv": csv,
    "tsv": lambda f: csv(f, sep="\t"),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: csv(f, sep="\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda f: csv(f).encode("utf-16-be"),
    "old line ends": lambda f: csv(f).replace("\n", "\r"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "delimiter hint": lambda f: "sep=;\n" + csv(f, sep=";"),
    "title and blank rows": lambda f: "Table S1, final\n\n" + csv(f).replace("\n", "\n\n"),
    "padded title": lambda f: "Table S1" + "," * f.shape[1] + "\n" + csv(f) + ",,,\n",
    "comment": lambda f: '# a 5" tube\n' + csv(f),
    "empty columns": lambda f: "".join(f",{line},,\n" for line in csv(f).splitlines()),
    "spaces after delimiters": lambda f: csv(f, sep="\t").replace("\t", "\t "),
    "write.table": lambda f: f.to_csv(sep=" ", quoting=2, index_label=False, na_rep="NA"),
    "write.table with tabs": lambda f: f.to_csv(sep="\t", index_label=False),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_text_as_people_save_it(file, form):
    assert_frame_equal(read_counts(file(SAVED_AS[form](COUNTS))), COUNTS)
    assert_frame_equal(read_samples(file(SAVED_AS[form](SAMPLES))), SAMPLES, check_names=False)


def test_code_pages_are_never_guessed_silently(file):
    with pytest.warns(DataWarning, match="Windows-1252.*caf\u00e9"):
        assert_frame_equal(read_samples(file(csv(SAMPLES).encode("cp1252"))), SAMPLES)
    path = file("id,town\na,\u0141\u00f3d\u017a\n".encode("cp1250"))
    assert read_samples(path, encoding="cp1250")["town"].item() == "\u0141\u00f3d\u017a"


def test_thousands_separators(file):
    assert read_counts(file('id,a,b\ns,"1,234.5","2,000"\n')).iloc[0].tolist() == [1234.5, 2000]
    for text, thousands_in in (("id\ta\tb\ns\t1,234\t5\n", "."), ("id;a;b\ns;1.234;5\n", ",")):
        with pytest.raises(InputError, match=r"ambiguous.*decimal="):
            read_counts(file(text))
        assert read_counts(file(text), decimal=thousands_in).iloc[0, 0] == 1234


def test_workbooks(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    COUNTS.to_excel(path, startrow=2, startcol=1)
    assert_frame_equal(read_counts(path), COUNTS)
    with pd.ExcelWriter(path) as book:
        COUNTS.to_excel(book, sheet_name="counts")
        SAMPLES.to_excel(book, sheet_name="mice")
    with pytest.raises(InputError, match=r"'counts', 'mice'.*read_samples\(path, sheet="):
        read_samples(path)
    assert_frame_equal(read_samples(path, sheet="mice"), SAMPLES)
    assert_frame_equal(read_counts(path), COUNTS)


def test_biom_in_every_form(file, tmp_path):
    biom, h5py = pytest.importorskip("biom"), pytest.importorskip("h5py")
    lineages = [{"taxonomy": ["k__Bacteria", f"g__{j}"]} for j in range(3)]
    table = biom.Table(COUNTS.T.to_numpy(), list(COUNTS), list(COUNTS.index), lineages)
    with h5py.File(tmp_path / "table.biom", "w") as handle:
        table.to_hdf5(handle, "test")
    with zipfile.ZipFile(tmp_path / "table.qza", "w") as artifact:
        artifact.writestr("1234/metadata.yaml", "type: FeatureTable[Frequency]")
        artifact.write(tmp_path / "table.biom", "1234/data/feature-table.biom")
    for path in (tmp_path / "table.biom", tmp_path / "table.qza", file(table.to_json("test"))):
        assert_frame_equal(read_counts(path), COUNTS)
    converted = read_counts(file(table.to_tsv("taxonomy", "taxonomy", "; ".join)))
    assert_frame_equal(converted, COUNTS)
    assert converted.attrs["taxonomy"]["7"] == "k__Bacteria; g__2"
    with pytest.raises(InputError, match="damaged"):
        read_counts(file((tmp_path / "table.biom").read_bytes()[:3000]))


def test_h5ad(tmp_path):
    anndata = pytest.importorskip("anndata")
    as_objects = {"index": COUNTS.index.astype(object), "columns": COUNTS.columns.astype(object)}
    with pd.option_context("future.infer_string", False):
        table = anndata.AnnData(pd.DataFrame(COUNTS.to_numpy(), **as_objects))
        table.obs["day"] = [1, 2, 3]
        table.write_h5ad(tmp_path / "table.h5ad")
    assert_frame_equal(read_counts(tmp_path / "table.h5ad"), COUNTS)
    assert read_samples(tmp_path / "table.h5ad")["day"].to_dict() == SAMPLES["day"].to_dict()


def test_a_missing_reader_says_what_to_install(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "biom", None)
    with pytest.raises(ImportError, match=r"pip install biom-format.*emu_stats\[biom\]"):
        read_counts(file('{"id": null}'))


def test_qiime_metadata(file):
    samples = read_samples(
        file(
            "# made by hand\n#SampleID\tsubject\tday\tnote\n#q2:types\tcategorical\tnumeric\t\n"
            "# a comment\n001\t1\t0\tfirst\n002\t2\t07\n"
        )
    )
    assert samples.index.tolist() == ["001", "002"]
    assert samples["subject"].cat.categories.tolist() == ["1", "2"]
    assert samples["day"].tolist() == [0, 7]
    assert samples["note"].isna().tolist() == [False, True]


def test_metaphlan_needs_one_rank(file):
    path = file(
        "#mpa_v30_CHOCOPhlAn_201901\nclade_name\tNCBI_tax_id\tA\tB\nUNKNOWN\t-1\t0\t0\n"
        "k__B\t2\t100\t100\nk__B|g__X\t2|1\t100\t100\n"
        "k__B|g__X|s__one\t2|1|5\t60.5\t10\nk__B|g__X|s__two\t2|1|6\t39.5\t90\n"
    )
    with pytest.raises(InputError, match="rank=, among 'kingdom', 'genus', 'species'"):
        read_counts(path)
    with pytest.warns(DataWarning, match="UNKNOWN"):
        species = read_counts(path, rank="species")
    assert species.loc["A"].to_dict() == {"k__B|g__X|s__one": 60.5, "k__B|g__X|s__two": 39.5}
    with pytest.raises(InputError, match="no rank 'family'"):
        read_counts(path, rank="family")


def test_metaphlan_2(file):
    path = file("ID\tA\tB\n#SampleID\tMetaphlan2\tMetaphlan2\nk__A\t1\t2\nk__B\t99\t98\n")
    assert read_counts(path).loc["B"].to_dict() == {"k__A": 2, "k__B": 98}


def test_labels_in_a_later_column_and_remarks(file):
    with pytest.warns(DataWarning, match="text columns 'Remarks'"):
        counts = read_counts(file(",a,Remarks,sample,b\n1,4,checked,s,\uff11\uff12\n2,5,,t,7\n"))
    assert counts.to_dict() == {"a": {"s": 4, "t": 5}, "b": {"s": 12, "t": 7}}
    assert counts.attrs["Remarks"]["s"] == "checked"


def test_a_summary_row_is_not_a_sample(file):
    with pytest.warns(DataWarning, match="'Total'"):
        assert list(read_samples(file("id,age\ns,1\nt,2\nTotal,3\n")).index) == ["s", "t"]


def test_sums_are_not_taxa_or_samples(file):
    with pytest.warns(DataWarning, match="sum of the other counts"):
        counts = read_counts(file("id,a,b,Total\ns,1,2,3\nt,4,5,9\nTotal,5,7,12\n"))
    assert counts.to_numpy().tolist() == [[1, 2], [4, 5]]


@pytest.mark.parametrize(
    "text",
    [
        "id,group\na,x\nb,y\n",
        "My study\nid,group\na,x\nb,y\n",
        "My study\n\nmouse,group\na,x\nb,y\n",
        '"group"\n"a" "x"\n"b" "y"\n',
        "group\na\tx\nb\ty\n",
        '"","sample_id","group"\n"1","a","x"\n"2","b","y"\n',
        "group,SampleID\nx,a\ny,b\n",
    ],
)
def test_narrow_tables_keep_their_first_sample(file, text):
    assert read_samples(file(text))["group"].to_dict() == {"a": "x", "b": "y"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("id,a,b\n", "no table"),
        ("id,a,b\ns,1,\nt,1,2\n", "Line 2: the count '' at 's', 'b' is missing"),
        ("id,a,b\ns,1,2\nt,<5,2\n", "Line 3: the count '<5' at 't', 'a' is not a number"),
        ("id,a,b\ns,1,-2\n", "'s', 'b' is negative"),
        ("id,a,b\ns,1,2\nt,1,2\nu,1\n", "Line 4.*2 fields"),
        ("id,a,b\ns,1,2\nt,1,2\nu,1,2,3\n", "Line 4.*4 fields"),
        ("id,a,a\ns,1,2\n", "Duplicate labels: 'a'"),
        ("id,a,b\ns,1,2\ns,1,2\n", "Duplicate labels: 's'"),
        (gzip.compress(b"id,a,b\ns,1,2\n")[:-9], "truncated"),
        ("id,a,b\ns,gut,left\nt,skin,right\n", "text, not counts"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\x89PNG\r\n\x00\x00", "(not UTF-8|NUL bytes)"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_faults_are_explained(file, content, message):
    with pytest.raises(InputError, match=f"Cannot read '.*table'.*{message}"):
        read_counts(file(content))


def test_archives_that_unpack_past_the_limit(file, tmp_path):
    with zipfile.ZipFile(tmp_path / "big.qza", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("1/data/feature-table.biom", bytes(10**6))
    for path in (tmp_path / "big.qza", file(gzip.compress(bytes(10**6)))):
        with pytest.raises(InputError, match="size limit of 100,000 bytes"):
            read_counts(path, max_bytes=10**5)


def test_biom_ids_keep_their_accents(tmp_path):
    biom, h5py = pytest.importorskip("biom"), pytest.importorskip("h5py")
    with h5py.File(tmp_path / "table.biom", "w") as handle:
        biom.Table(np.eye(2), ["\u00e9", "b"], ["caf\u00e9", "s"]).to_hdf5(handle, "test")
    assert read_counts(tmp_path / "table.biom").loc["caf\u00e9", "\u00e9"] == 1
