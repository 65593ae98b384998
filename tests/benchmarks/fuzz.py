"""Damage the tests' text and R files at random for some seconds. Only InputError may come of it.

    python tests/benchmarks/fuzz.py SECONDS FOLDER [SEED]

A file is also read twice over, as two samples' reports. One file for each other kind of failure is
left in the folder.
"""

import random
import shutil
import sys
import time
import traceback
import warnings
from pathlib import Path

from emu_stats import InputError, read_counts, read_samples, read_taxonomy
from emu_stats.io.text.source import Limits, read_bytes

sys.path.append(str(Path(__file__).parents[2]))
from tests.io.test_reports import FORMATS

PIECES = [
    b"", b",", b"\t", b";", b"\n", b"\r", b'"', b"#", b"|", b"NA", b"-1", b"1e999", b"Total",
    b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\0\0\0\1", b"\x80\0\0\0", b"g__",
]  # fmt: skip


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, piece, lines = rng.randrange(len(content) + 1), rng.choice(PIECES), content.split(b"\n")
        kind, line = rng.randrange(5), rng.randrange(len(lines))
        if kind < 2:
            piece = piece if kind else bytes([rng.randrange(256)])
            content = content[:at] + piece + content[at + len(piece) :]
        elif kind == 2:
            content = content[:at] + piece + content[at + rng.randrange(12) :]
        else:
            lines[line : line + 1] = [lines[line]] * 2 * (kind == 3)
            content = b"\n".join(lines[: rng.choice([2, 3, 10**6])])
    return content


def main(seconds, folder, seed):
    warnings.simplefilter("ignore")
    paths = [
        path
        for path in sorted((Path(__file__).parents[1] / "data").rglob("*"))
        if path.suffix in (".csv", ".tsv", ".txt", ".shared", ".rds", ".RData")
        and not {"limits", "reference", "c_zstd.rds"} & set(path.parts)
    ]
    seeds = [k for path in paths if len(k := read_bytes(path, Limits(2**30))) < 50_000]
    seeds += ["\n".join(write([1, 0, 3, 4])).encode() for write in FORMATS.values()] * 3
    rng = random.Random(seed)
    end = time.time() + seconds
    trial = folder / "trial"
    seen = {}
    runs = 0
    readers = [
        read_counts,
        read_samples,
        read_taxonomy,
        lambda path: read_counts(path, rank="genus"),
        lambda path: read_counts([path, shutil.copy(path, folder / "other")], rank="species"),
    ]
    while time.time() < end:
        trial.write_bytes(content := damaged(rng.choice(seeds), rng))
        try:
            runs += 1
            readers[reader := rng.randrange(len(readers))](trial)
        except InputError:
            pass
        except Exception as error:
            place = [k for k in traceback.extract_tb(error.__traceback__) if "emu_stats" in k[0]][
                -1
            ]
            if (key := f"{Path(place[0]).stem}_{place[1]}_{type(error).__name__}") not in seen:
                seen[key] = (folder / f"{key}_{reader}").write_bytes(content)
                print(key, reader, repr(error)[:200], flush=True)
    print(f"{runs:,} files, {len(seen)} kinds of failure")


if __name__ == "__main__":
    main(float(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 0)
