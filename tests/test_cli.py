import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats import Reference
from emu_stats.cli import main

from .studies import fit, paper_fit, sparse_study


@pytest.fixture
def command(counts, samples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts.rename(columns={"t0": "=SUM(A1)"}).T.to_csv("counts.tsv", sep="\t")
    samples.to_csv("samples.csv")
    return ["run", "counts.tsv", "samples.csv"]


def given(command, *extra):
    """Add the usual formula, unless there is another."""
    return [*command, *([] if "--formula" in extra else ["--formula", "~ group + x"]), *extra]


@pytest.mark.parametrize("method", ["shift", "wald", "score", "permutation"])
def test_the_table_matches_the_library(method, command, counts, samples, capsys):
    options = ["--groups", "cage", "--reference", "=SUM(A1)", "--depth", "5e3", "--jobs", "1"]
    assert main(given(command, *options, "--method", method, "--output", "out.tsv")) == 0
    assert f"{method} tests" in capsys.readouterr().out.lower()
    table = pd.read_csv("out.tsv", sep="\t")
    results = fit(counts, samples, constraint=Reference("t0"), groups="cage", depth=5000)
    expected = getattr(results, f"{method}_test")("group").table
    assert list(table)[: 1 + expected.shape[1]] == ["taxon", *expected]
    assert set(table["comparison"]) == {"group b against group a"}
    assert table["taxon"][0] == "'=SUM(A1)"
    assert_allclose(table[["estimate", "pvalue"]], expected[["estimate", "pvalue"]])


def test_the_papers_numbers_have_their_flags(command, counts, samples):
    flags = [
        "--method",
        "score",
        "--no-guard",
        "--cov-type",
        "robust",
        "--gamma",
        "0.1",
        "--accept",
        "scale",
    ]
    assert main(given(command, *flags, "--test", "x", "--output", "out.csv")) == 0
    expected = (
        paper_fit(counts, samples).score_test("x", guard=False).table[["estimate", "se", "pvalue"]]
    )
    assert_allclose(pd.read_csv("out.csv")[list(expected)], expected)


def test_without_run_it_says_what_to_type(command, capsys):
    assert main(given(command, "--test", "group")[1:]) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert main(shlex.split(error.partition("Type: emu-stats ")[2])) == 0
    assert "score tests" in capsys.readouterr().out


def test_repeated_subsets_all_hold(command, capsys):
    assert main(given(command, "--subset", "cage > 0", "--subset", "cage == 1 or cage > 3")) == 0
    assert "18 used" in capsys.readouterr().out


@pytest.mark.filterwarnings("default::emu_stats.DataWarning")
def test_aggregate_sums_the_rank_that_was_read(tmp_path, counts, samples, monkeypatch):
    monkeypatch.chdir(tmp_path)
    species = counts.set_axis([f"k__B|g__G{j // 2}|s__S{j}" for j in range(6)], axis=1)
    genera = species.T.groupby(lambda name: name.rpartition("|")[0]).sum().T
    pd.concat([genera, species], axis=1).T.to_csv("counts.tsv", sep="\t")
    samples.to_csv("samples.csv")
    flags = ["--rank", "species", "--aggregate", "genus", "--exclude", "S0", "--output", "out.csv"]
    assert main(given(["run", "counts.tsv", "samples.csv"], *flags)) == 0
    assert list(pd.read_csv("out.csv")["taxon"]) == ["G0", "G1", "G2"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--test", "grop"], "nearest names are 'group'"),
        (["--formula", "~ group +"], "cannot be used"),
        (["--formula", "~ np.nope(x)"], "cannot be used"),
        (["--formula", "~ x + (1|cage)"], "--groups cage"),
        (["--constraint", "median"], "invalid choice"),
        (["--depth", "reads"], "Unknown column for depth"),
        (["--at", "x"], "VARIABLE=VALUE"),
        (["--at", "x=1"], "does not interact"),
        (["--aggregate", "genus"], "Pass --taxonomy"),
        (["--min-prevalence", "5"], "share from 0 to 1"),
        (["--report", "out.tsv"], "same file"),
        (["--report", "counts.tsv"], "overwrite"),
        (["--perm", "99"], "unrecognized"),
        (["--load", "equal", "--method", "wald"], "choose --method shift"),
        (["--fdr", "5"], "--fdr"),
        (["--baseline", "group"], "VARIABLE=LEVEL"),
        (["--baseline", "group=c"], "Unknown level of 'group'"),
        (["--baseline", "site=skin"], "not in the formula"),
        (["--baseline", "x=0"], "write C(x)"),
        (["--baseline", "group=b", "--formula", "~ C(group, Sum)"], "already says"),
        (["--jobs", "two"], "invalid int"),
        (["--output", "samples.csv"], "overwrite"),
        (["--output", "nowhere/out.tsv"], "existing folder"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, extra, message, capsys, tmp_path):
    assert (
        main(given(command, *([] if "--output" in extra else ["--output", "out.tsv"]), *extra)) == 2
    )
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert message in error
    assert not (tmp_path / "out.tsv").exists()


def test_as_a_program(command, samples):
    def program(*arguments):
        call = [sys.executable, "-m", "emu_stats", *arguments]
        return subprocess.run(call, capture_output=True, text=True, check=False)

    assert "Pooled shift tests" in program("run", "--demo").stdout
    missing = program(*given(["run", "absent.csv", "samples.csv"]))
    assert (missing.returncode, missing.stderr.count("\n")) == (2, 1)
    samples[1:].to_csv("samples.csv")
    assert program(*given(command)).stderr.startswith("emu-stats: warning: Dropped 1 sample")


@pytest.mark.filterwarnings("default::emu_stats.DataWarning")
def test_taxonomy_filters_and_both_outputs(command, counts, samples, tmp_path):
    genera = ["Alpha", "Alpha", "Beta", "Gamma", "Delta", "Delta"]
    taxa = ["=SUM(A1)", *counts.columns[1:]]
    lines = [f"{taxon}\tf__F; g__{genus}" for taxon, genus in zip(taxa, genera, strict=True)]
    (tmp_path / "taxa.tsv").write_text("\n".join(["Feature ID\tTaxon", *lines]))
    options = ["--taxonomy", "taxa.tsv", "--aggregate", "genus", "--min-depth", "60"]
    options += ["--formula", "~ group * x", "--at", "x=0.5", "--method", "permutation"]
    assert main([*command, *options, "--output", "out.xlsx", "--report", "out.html"]) == 0
    summed = counts.T.groupby(genera, sort=False).sum().T[counts.sum(axis=1) >= 60]
    results = fit(summed, samples.loc[summed.index], "~ group * x")
    expected = results.permutation_test("group", at={"x": 0.5}).table[["estimate", "pvalue"]]
    assert len(summed) < len(counts)
    assert_allclose(
        pd.read_excel("out.xlsx", index_col=0).loc[summed.columns, list(expected)], expected
    )
    assert "where x is 0.5" in (tmp_path / "out.html").read_text("utf-8")


def test_a_whole_analysis(command, counts, samples, capsys, tmp_path):
    samples["cells"] = np.linspace(1e9, 3e9, 24)
    samples.to_csv("samples.csv")
    (tmp_path / "taxa.tsv").write_text("Feature ID\tTaxon\nt1\tf__F; g__=Alpha\n")
    options = ["--formula", "~ site + x", "--test", "site", "--baseline", "site=skin", "--pairwise"]
    options += ["--method", "shift", "--load", "cells", "--fdr", "0.5", "--fold-changes"]
    options += ["--check-calibration", "--taxonomy", "taxa.tsv", "--output", "out.csv"]
    assert main([*command, *options, "--report", "out.html"]) == 0
    samples["site"] = pd.Categorical(samples["site"], ["skin", "gut", "mouth"])
    expected = fit(counts, samples, "~ site + x").shift_test_pairwise("site", load="cells").table
    table, (out, error) = pd.read_csv("out.csv"), capsys.readouterr()
    assert list(table["comparison"].unique()) == ["gut - skin", "mouth - skin", "mouth - gut"]
    assert_allclose(table[["estimate", "qvalue"]], expected[["estimate", "qvalue"]])
    assert table.loc[1, ["name", "lineage"]].tolist() == ["'=Alpha (t1)", "F; =Alpha"]
    assert f"{(expected['qvalue'] <= 0.5).sum()} with q <= 0.5" in out
    assert re.search("taxon +fold change.*Calibration check", out, re.DOTALL)
    assert "q \u2264 0.5" in (tmp_path / "out.html").read_text("utf-8")
    assert error == ""


def test_a_baseline_among_numbers(command, capsys):
    options = ["--formula", "~ C(cage)", "--test", "cage", "--method", "wald", "--pairwise"]
    assert main([*command, *options, "--baseline", "cage=7", "--output", "out.csv"]) == 0
    assert pd.read_csv("out.csv")["comparison"][0] == "0 - 7"


@pytest.mark.filterwarnings("default::emu_stats.DataWarning")
@pytest.mark.parametrize("method", ["score", "shift", "permutation", "wald"])
def test_advice_names_flags(method, tmp_path, monkeypatch, capsys):
    counts, samples = sparse_study(n=24, J=150, first=4)
    monkeypatch.chdir(tmp_path)
    (counts / 500).to_csv("counts.csv")
    samples.to_csv("samples.csv")
    options = ["--formula", "~ group * x", "--test", "group", "--method", method, "--jobs", "1"]
    main(["run", "counts.csv", "samples.csv", *options, "--summary"])
    said = "".join(capsys.readouterr())
    assert "--at x=VALUE" in " ".join(said.split())
    assert not re.search(
        r"_test|results\.|plot_|get_|\b(top|at|depth|strata|min_prevalence)=", said
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/stdout")
def test_output_to_a_stream_appends(command, tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    with open("log", "a") as log:
        call = [sys.executable, "-m", "emu_stats", *given(command), "--method", "wald"]
        subprocess.run([*call, "--output", "/dev/stdout"], stdout=log, check=True)
    assert re.match("earlier\ntaxon\t.*Wald tests", (tmp_path / "log").read_text(), re.DOTALL)


def test_a_reader_that_stops_early_is_no_error():
    command = [sys.executable, "-m", "emu_stats", "run", "--demo"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
