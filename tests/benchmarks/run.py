"""Time each workload against a peer or another size: ``python tests/benchmarks/run.py``.

The two take turns, each in a fresh process with default settings, and each turn gives a ratio.
Times leave out imports, reading and simulation. Set EMU_STATS_DATA for the Wirbel study, and
install the extra ``studies`` for the other packages. Words on the command line select rows.
"""

import importlib.util
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil
from workloads import TABLES, WORK

# A pair takes three turns, or two if each is long.
LONG_SECONDS = 25
PEERS = {"PyDESeq2": "pydeseq2", "ancombc2": "skbio"}


class Job(NamedTuple):
    """Some work on a table."""

    table: str
    work: str


ONE_CALL, SUMMARY, SCORE = "differential_abundance", "fit and summary_frame", "fit and score tests"
PAIRS = [
    (Job("100 x 100,000", SUMMARY), Job("100 x 10,000", SUMMARY)),
    (Job("Wirbel", SCORE), Job("Wirbel", SUMMARY)),
    *((Job("Wirbel", SCORE), Job("Wirbel", peer)) for peer in PEERS),
    (Job("100 x 100,000", SCORE), Job("100 x 10,000", SCORE)),
    *((Job("Wirbel", ONE_CALL), Job("Wirbel", peer)) for peer in PEERS),
    (Job("100 x 100,000", ONE_CALL), Job("100 x 10,000", ONE_CALL)),
    (Job("5,000 x 1,000", ONE_CALL), Job("Wirbel", ONE_CALL)),
    (Job("2,000 reports", "read_counts"), Job("200 reports", "read_counts")),
]


def measure(data, work, output):
    warnings.simplefilter("ignore")
    timed = WORK[work](*pickle.loads(Path(data).read_bytes()))
    start = time.perf_counter()
    found = timed()
    seconds = found if isinstance(found, float) else time.perf_counter() - start
    Path(output).write_text(json.dumps({"seconds": seconds}))


def watch(job, folder):
    """Run a job, sampling the resident memory of it and its workers."""
    data, output, most = folder / job.table, folder / "row.json", 0
    if not data.exists():
        data.write_bytes(pickle.dumps(TABLES[job.table]()))
    command = [sys.executable, __file__, "--measure", str(data), job.work, str(output)]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            family = (process, *process.children(recursive=True))
            most = max(most, sum(each.memory_info().rss for each in family))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.1)
    if process.returncode:
        sys.exit(f"Failed: {job}")
    return json.loads(output.read_text()) | {"MB": most / 1e6}


def compare(job, other, folder):
    turns = [(watch(job, folder), watch(other, folder))]
    seconds = sum(each["seconds"] for each in turns[0])
    more = 2 if seconds < LONG_SECONDS else 1
    turns += [(watch(job, folder), watch(other, folder)) for _ in range(more)]
    own, theirs = (pd.DataFrame(list(rows)) for rows in zip(*turns, strict=True))
    against = other.work if other.table == job.table else other.table
    ratios = own["seconds"] / theirs["seconds"]
    return {
        "table": job.table,
        "work": job.work,
        "seconds": f"{own['seconds'].median():.1f}",
        "MB": f"{own['MB'].max():,.0f}",
        "against": against,
        "its seconds": f"{theirs['seconds'].median():.1f}",
        "ratio": f"{ratios.median():.2f}",
        "range": f"{ratios.min():.2f} to {ratios.max():.2f}",
    }


def lacks(job):
    if job.table == "Wirbel" and "EMU_STATS_DATA" not in os.environ:
        return "EMU_STATS_DATA"
    return job.work in PEERS and not importlib.util.find_spec(PEERS[job.work]) and job.work


def main(words):
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for job, other in PAIRS:
            if not all(word in f"{job} {other}" for word in words):
                continue
            if missing := lacks(job) or lacks(other):
                print(f"Skipped, for want of {missing}: {job.table}, {job.work}", file=sys.stderr)
            else:
                rows.append(compare(job, other, folder))
                print(*rows[-1].values(), sep="; ", file=sys.stderr)
    print(pd.DataFrame(rows).to_csv(index=False), end="")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main(sys.argv[1:])
