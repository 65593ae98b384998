"""The ``emu-stats`` command: two files in, a summary and a table out."""

import argparse
import csv
import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from .exceptions import InputError
from .output.tables.text import one_line, spreadsheet_text
from .runtime.atomic import atomic_write
from .version import __version__

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS_IN_MESSAGES = re.compile(
    r"\b(groups|depth|rank|encoding|decimal|id_column|permutations|strata)="
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See emu-stats --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="emu-stats",
        description="Estimate fold changes in true abundance, and test every taxon.",
        epilog="A formula is Python code and is run as such: take it only from someone you trust. "
        "Exit status: 0 done, 1 the fit did not converge, 2 bad input, 130 interrupted.",
    )
    add = parser.add_argument
    add("counts", metavar="COUNTS", nargs="?", help="count table: CSV, TSV, xlsx, BIOM, qza, h5ad")
    add("samples", metavar="SAMPLES", nargs="?", help="covariates, one row for each sample")
    add("--formula", help="such as '~ group + age'")
    add("--test", metavar="HYPOTHESIS", help="a term, a design column or a contrast")
    add("--method", choices=("score", "permutation", "wald"), default="score",
        help="the test (default: score; permutation is safer on sparse tables)")  # fmt: skip
    add("--seed", type=int, metavar="N", help="seed of the permutation test (default: 0)")
    add("--permutations", type=int, metavar="N", help="the most permutations for any taxon")
    add("--strata", metavar="COLUMN", help="permute only within these, such as batches")
    add("--output", type=Path, help="where to write the table: TSV, or CSV if named .csv")
    add("--groups", "--clusters", metavar="COLUMN", help="column of clusters, such as cages")
    centre = parser.add_mutually_exclusive_group().add_argument
    centre("--constraint", default="smoothed_median", help="smoothed_median (default) or mean")
    centre("--reference", metavar="TAXON", help="measure fold changes against this taxon")
    add("--depth", help="read total for proportions: a column of SAMPLES, or a number")
    add("--jobs", type=int, metavar="N", help="worker processes (default: all cores on long work)")
    add("--rank", help="rank to keep of a MetaPhlAn table, such as species")
    add("--id-column", metavar="COLUMN", help="column of sample IDs in SAMPLES")
    add("--counts-sheet", metavar="NAME", help="worksheet of COUNTS")
    add("--samples-sheet", metavar="NAME", help="worksheet of SAMPLES")
    add("--encoding", help="encoding of text files that are not Unicode")
    add("--decimal", metavar="MARK", help="'.' or ',', where the files leave it in doubt")
    add("--demo", action="store_true", help="analyse a built-in simulated study")
    add("--version", action="version", version=f"emu-stats {__version__}")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Warnings wait, so that a run that fails prints its one line of error alone.
    with warnings.catch_warnings(record=True) as caught:
        try:
            status = _run(_parser().parse_args(arguments))
        except (InputError, OSError, ImportError, MemoryError) as error:
            _report("error", error)
            return 2
        except KeyboardInterrupt:
            return 130
    for warning in caught:
        _report("warning", warning.message)
    return status


def _report(kind: str, message: object) -> None:
    text = _OPTIONS_IN_MESSAGES.sub(lambda m: f"--{m[1].replace('_', '-')} ", str(message))
    text = text.replace("Use permutation_test", "Use --method permutation")
    text = text.replace("sheet=", "--counts-sheet or --samples-sheet")
    text = re.sub(r" (?=[ ,.])", "", one_line(text))
    print(f"emu-stats: {kind}: {text}", file=sys.stderr)


def _run(options: argparse.Namespace) -> int:
    # Imports wait until here, so that --help and --version answer at once.
    from .inference.constraints import Reference
    from .model import EmuModel
    from .results import run_named_test

    for flag in ("seed", "permutations", "strata"):
        if getattr(options, flag) is not None and options.method != "permutation":
            raise InputError(f"--{flag} needs --method permutation.")
    _check_output(options)
    counts, samples = _demo(options) if options.demo else _read(options)
    depth = options.depth
    if (
        depth is not None
        and depth not in samples
        and re.fullmatch(r"-?\d+\.?\d*([eE]\+?\d+)?", depth)
    ):
        depth = float(depth)
    model = EmuModel.from_formula(
        options.formula, samples, counts=counts, groups=options.groups, depth=depth,
        eval_env=_empty_scope(),
    )  # fmt: skip
    reference = options.reference
    results = model.fit(options.constraint if reference is None else Reference(reference))
    tests = run_named_test(
        results,
        options.method,
        options.test,
        n_jobs=options.jobs,
        rng=options.seed or 0,
        permutations=options.permutations,
        strata=options.strata,
    )
    if options.output is not None:
        _write_table(tests.table, options.output)
    print(tests.summary())
    return 0 if results.converged else 1


def _empty_scope() -> Any:
    import patsy

    return patsy.EvalEnvironment([{}])


def _demo(options: argparse.Namespace) -> "tuple[pd.DataFrame, pd.DataFrame]":
    from .planning.simulation import simulate_study

    if options.counts is not None:
        raise InputError("--demo takes no files.")
    options.formula, options.test = options.formula or "~ group", options.test or "group"
    return simulate_study(n_samples=100, n_taxa=30, effect=2, rng=1)[:2]


def _read(options: argparse.Namespace) -> "tuple[pd.DataFrame, pd.DataFrame]":
    from .readers.files import read_counts, read_samples

    if None in (options.counts, options.samples, options.formula, options.test):
        raise InputError(
            "COUNTS, SAMPLES, --formula and --test are required. See emu-stats --help."
        )
    text = {"encoding": options.encoding, "decimal": options.decimal}
    return (
        read_counts(options.counts, rank=options.rank, sheet=options.counts_sheet, **text),
        read_samples(
            options.samples, id_column=options.id_column, sheet=options.samples_sheet, **text
        ),
    )


def _check_output(options: argparse.Namespace) -> None:
    """Fail before the analysis, not after it."""
    if (output := options.output) is None:
        return
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"--output must name a file in an existing folder, not {str(output)!r}.")
    inputs = [Path(path) for path in (options.counts, options.samples) if path is not None]
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise InputError(
            f"--output would overwrite the input {str(output)!r}. Choose another name."
        )


def _write_table(table: "pd.DataFrame", path: Path) -> None:
    safe = table.set_axis([spreadsheet_text(str(taxon)) for taxon in table.index])
    # Quoting keeps a name whole in a spreadsheet that splits at other delimiters too.
    risky = any(re.search(r"[,;\r]\s*[=+\-@]|\r", name) for name in safe.index)
    text = safe.to_csv(
        sep="," if path.suffix.lower() == ".csv" else "\t",
        index_label="taxon",
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL,
    )
    with atomic_write(path) as stream:
        stream.write(text.encode())
