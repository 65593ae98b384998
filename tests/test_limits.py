import os
import zipfile

import pytest

from emu_stats import InputError, load, memory
from emu_stats.study.formula import Formula

from .studies import fit


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
     ("9:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes")],
)  # fmt: skip
def test_the_limit_of_an_enclosing_cgroup_is_seen(line, file, tmp_path, monkeypatch):
    limit = tmp_path / file
    (limit.parent / "step_0").mkdir(parents=True)
    (limit.parent / "step_0" / limit.name).write_text("max\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    memory.require_memory(1e8, "This", "")
    limit.write_text("100000000\n")
    with pytest.raises(MemoryError, match="This needs"):
        memory.require_memory(1e8, "This", "")


def test_saving_works_where_chmod_is_refused(clean, tmp_path, monkeypatch):
    def refuse(*args, **options):
        raise PermissionError

    clean.save(tmp_path / "fit")
    monkeypatch.setattr(os, "chmod", refuse)
    monkeypatch.setattr(os, "fchmod", refuse, raising=False)
    clean.with_constraint("mean").save(tmp_path / "fit")
    assert load(tmp_path / "fit").constraints == clean.with_constraint("mean").constraints


def test_a_padded_member_is_refused_before_it_is_unpacked(clean, tmp_path, monkeypatch):
    clean.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "bad", "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name) + bytes(10**7) * (name == "counts.npy"))
    sizes, read = [], zipfile.ZipExtFile.read

    def counting(self, n=-1):
        sizes.append(len(found := read(self, n)))
        return found

    monkeypatch.setattr(zipfile.ZipExtFile, "read", counting)
    with pytest.raises(InputError, match=r"counts\.npy does not have the size"):
        load(tmp_path / "bad")
    assert sum(sizes) < 10**5


def test_an_id_used_as_a_factor_is_refused_before_its_design_is_built(counts, samples, monkeypatch):
    monkeypatch.delattr(Formula, "build")
    with pytest.raises(InputError, match="more samples than columns"):
        fit(counts, samples.assign(name=samples.index), "~ group + name")


def test_what_other_processes_use_of_a_cgroup_counts(tmp_path, monkeypatch):
    files = {"own": "0::/\n", "memory.max": 4 * 10**9, "memory.current": 39 * 10**8}
    for name, content in files.items():
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.available_bytes() == 10**8
    (tmp_path / "memory.stat").write_text("anon 1\ninactive_file 200000000\n")
    assert memory.available_bytes() == 3 * 10**8
