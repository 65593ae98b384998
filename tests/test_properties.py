"""Properties that hold for any study, on studies that Hypothesis makes up."""

import json
import struct
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from emu_stats import read_counts, read_samples

from .studies import fit

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
QUICK = settings(max_examples=15, derandomize=True, deadline=None, database=None)
# Each starts with a letter that no usual title has, and ends in none that trimming would take.
NAMES = st.from_regex(r"[qx\u00e9][a-z0-9 ,;'_.\-\u03b2]{0,6}[a-z0-9]", fullmatch=True)


@st.composite
def studies(draw):
    n, J = draw(st.integers(8, 14)), draw(st.integers(3, 7))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    ids, taxa = (draw(st.lists(NAMES, min_size=k, max_size=k, unique=True)) for k in (n, J))
    counts = pd.DataFrame(1 + rng.negative_binomial(2, 0.05, (n, J)), ids, [f"t {k}" for k in taxa])
    levels = draw(st.lists(NAMES, min_size=2, max_size=3, unique=True))
    samples = pd.DataFrame({"arm": np.resize(levels, n), "x": rng.normal(size=n).round(2)}, ids)
    return counts, samples.astype({"arm": object})


def as_r(value, **attributes):
    """Serialize a vector or a list as R does."""
    if isinstance(value, list) and isinstance(value[0], bytes):
        kind, body = 19, b"".join(value)
    elif isinstance(value[0], str):
        texts = [each.encode() for each in value]
        kind, body = 16, b"".join(struct.pack(">2i", 0x8009, len(k)) + k for k in texts)
    else:
        kind, body = 14, np.asarray(value, ">f8").tobytes()
    for name, each in attributes.items():
        body += struct.pack(">4i", 0x402, 1, 0x40009, len(name)) + name.encode() + each
    end = struct.pack(">i", 254) * bool(attributes)
    return struct.pack(">2i", kind | 0x200 * bool(attributes), len(value)) + body + end


def write_r(table, path):
    about = {"names": list(table), "class": ["data.frame"], "row.names": list(table.index)}
    frame = as_r([as_r(table[k].tolist()) for k in table], **{k: as_r(v) for k, v in about.items()})
    path.write_bytes(b"X\n" + struct.pack(">3i", 2, 0, 0) + frame)


def write_biom(counts, samples, path):
    table = {
        "id": None, "format": "1.0.0", "type": "OTU table", "generated_by": "",
        "date": "2020-01-01", "matrix_type": "dense",
        "matrix_element_type": "int", "shape": counts.T.shape,
        "data": counts.T.to_numpy().tolist(),
        "rows": [{"id": k, "metadata": None} for k in counts],
        "columns": [{"id": k, "metadata": row} for k, row in samples.to_dict("index").items()],
    }  # fmt: skip
    path.write_text(json.dumps(table))


def write_h5ad(counts, samples, path):
    anndata = pytest.importorskip("anndata")
    with pd.option_context("future.infer_string", False):
        obs, var = (pd.DataFrame(index=axis.astype(object)) for axis in counts.axes)
        obs = obs.assign(arm=pd.Categorical(samples["arm"].tolist()), x=samples["x"].to_numpy())
        anndata.AnnData(counts.to_numpy(float), obs, var).write_h5ad(path)


APART = {
    "csv": lambda table, path: table.to_csv(path),
    "tsv": lambda table, path: table.to_csv(path, sep="\t", encoding="utf-16"),
    "de.csv": lambda table, path: table.to_csv(path, sep=";", decimal=",", lineterminator="\r\n"),
    "xlsx": lambda table, path: table.to_excel(path),
    "rds": write_r,
}


@QUICK
@given(studies(), st.booleans())
def test_one_study_reads_alike_from_every_format(study, with_total):
    counts, samples = study
    written = counts.assign(Total=counts.sum(axis=1)) if with_total else counts
    with tempfile.TemporaryDirectory() as name:
        pairs = [(Path(name, f"c.{k}"), Path(name, f"s.{k}")) for k in APART]
        for write, paths in zip(APART.values(), pairs, strict=True):
            write(written, paths[0])
            write(samples, paths[1])
        for write, path in ((write_biom, Path(name, "biom")), (write_h5ad, Path(name, "h5ad"))):
            write(written, samples, path)
            pairs.append((path, path))
        for first, second in pairs:
            assert read_counts(first).to_dict() == counts.to_dict(), first
            assert read_samples(second).to_dict() == samples.to_dict(), second


@QUICK
@given(studies(), st.randoms(use_true_random=False))
def test_the_order_of_samples_and_taxa_changes_nothing(study, random):
    counts, samples = study

    def shuffled(labels):
        return random.sample(list(labels), len(labels))

    mixed = counts.loc[shuffled(counts.index), shuffled(counts.columns)].T
    usual = fit(counts, samples, "~ x + arm")
    other = fit(mixed, samples.loc[shuffled(samples.index)], "~ x + arm")
    assert_allclose(other.params[counts.columns], usual.params, atol=1e-6)
    first, second = (
        each.shift_test("x", pool=True, permutations=500).table.select_dtypes("number")
        for each in (usual, other)
    )
    assert_allclose(second.loc[first.index], first, rtol=1e-4, atol=1e-6)


TERMS = [
    "arm", "C(arm, Sum)", "stage", "I(stage > stage.min())", "stage.cat.codes", "x", "center(x)",
    "I(x - x.mean())", "standardize(x)", "I(x**2)", "cr(x, df=2, constraints='center')", "arm:x",
]  # fmt: skip


@QUICK
@given(studies(), st.sampled_from(TERMS), st.integers(1, 7))
def test_predicting_the_training_data_gives_the_fitted_shares(study, term, some):
    counts, samples = study
    order = ["unused", *samples["arm"].unique()[::-1]]
    samples["stage"] = pd.Categorical(samples["arm"], order, ordered=True)
    results = fit(counts, samples, f"~ {term}")
    assert_allclose(results.predict(samples), results.predict())
    assert_allclose(results.predict(samples[:some]), results.predict()[:some])
