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

from .exceptions import InputError, for_command, optional_import, require_choice
from .inference.methods.registry import METHODS, options_of
from .output.wording.text import one_line, spreadsheet_text
from .runtime.atomic import atomic_write
from .version import __version__

if TYPE_CHECKING:
    import pandas as pd


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See emu-stats --help.")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="emu-stats",
        description="Estimate fold changes in true abundance, and test every taxon.",
        epilog="A formula is Python code and is run as such: take it only from someone you trust. "
        "Exit status: 0 done, 1 the fit did not converge, 2 bad input, 130 interrupted.",
    )
    add = parser.add_argument
    add("counts", metavar="COUNTS", nargs="?", help="CSV, TSV, xlsx, BIOM, qza, h5ad, rds, RData")
    add("samples", metavar="SAMPLES", nargs="?", help="covariates, one row for each sample")
    add("--formula", help="such as '~ group + age'")
    add("--test", metavar="HYPOTHESIS", help="a term, a design column or a contrast")
    add("--at", action="append", metavar="VARIABLE=VALUE",
        help="compare at this value of a variable that interacts; may be repeated")  # fmt: skip
    add("--method", choices=METHODS, default="score",
        help="the test (default: score; permutation is safer on sparse tables)")  # fmt: skip
    add("--seed", type=int, metavar="N", help="seed of the permutation test (default: 0)")
    add("--permutations", type=int, metavar="N", help="the most permutations for any taxon")
    add("--strata", metavar="COLUMN", help="permute only within these, such as batches")
    add("--output", type=_path, help="where to write the table: TSV, unless named .csv or .xlsx")
    add("--report", type=_path, metavar="FILE", help="where to write an HTML report")
    add("--taxonomy", metavar="FILE", help="lineages, for short names and for --aggregate")
    add("--aggregate", metavar="RANK", help="sum the taxa to this rank, such as genus")
    add("--min-prevalence", type=float, metavar="SHARE", help="drop taxa seen in fewer samples")
    add("--min-depth", type=float, metavar="READS", help="drop samples with fewer reads")
    add("--groups", "--clusters", metavar="COLUMN", help="column of clusters, such as cages")
    centre = parser.add_mutually_exclusive_group().add_argument
    centre("--constraint", default="smoothed_median", help="smoothed_median (default) or mean")
    centre("--reference", metavar="TAXON", help="measure fold changes against this taxon")
    add("--centre-prevalence", type=float, metavar="SHARE",
        help="centre on the taxa seen in at least this share of samples")  # fmt: skip
    add("--depth", help="read total for proportions: a column of SAMPLES, or a number")
    add("--jobs", type=int, metavar="N", help="worker processes (default: all cores on long work)")
    add("--rank", help="rank to keep of a MetaPhlAn table, such as species")
    add("--id-column", metavar="COLUMN", help="column of sample IDs in SAMPLES")
    add("--counts-sheet", metavar="NAME", help="worksheet of COUNTS")
    add("--samples-sheet", metavar="NAME", help="worksheet of SAMPLES")
    add("--counts-object", metavar="NAME", help="R object in COUNTS")
    add("--samples-object", metavar="NAME", help="R object in SAMPLES")
    add("--label", metavar="DISTANCE", help="label of a mothur shared file, such as 0.03")
    add("--layer", metavar="NAME", help="layer of an h5ad file that holds the raw counts")
    add("--blank-as-zero", action="store_true", help="read empty cells of COUNTS as 0")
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
    print(f"emu-stats: {kind}: {one_line(for_command(message))}", file=sys.stderr)


def _run(options: argparse.Namespace) -> int:
    # Imports wait until here, so that --help and --version answer at once.
    from .model import EmuModel
    from .results import run_named_test

    for flag, name in (("seed", "rng"), ("permutations", "permutations"), ("strata", "strata")):
        if getattr(options, flag) is not None and name not in options_of(options.method):
            raise InputError(f"--{flag} needs --method permutation.")
    _check_outputs(options)
    at, constraint = _at(options), _constraint(options)
    counts, samples = _demo(options) if options.demo else _read(options)
    counts, taxonomy = _with_taxonomy(counts, options)
    depth = options.depth
    if (
        depth is not None
        and depth not in samples
        and re.fullmatch(r"-?\d+\.?\d*([eE]\+?\d+)?", depth)
    ):
        depth = float(depth)
    model = EmuModel.from_formula(
        options.formula, samples, counts=counts, groups=options.groups, depth=depth,
        eval_env=_empty_scope(), taxonomy=taxonomy, min_prevalence=options.min_prevalence,
        min_depth=options.min_depth,
    )  # fmt: skip
    results = model.fit(constraint)
    given = {"rng": options.seed, "permutations": options.permutations, "strata": options.strata}
    tests = run_named_test(
        results, options.method, options.test, at=at, n_jobs=options.jobs, **given
    )
    if _is_workbook(options.output):
        tests.to_excel(options.output)
    elif options.output is not None:
        _write_table(tests.table, options.output)
    if options.report is not None:
        tests.to_html(options.report)
    print(tests.summary())
    return 0 if results.converged else 1


def _at(options: argparse.Namespace) -> dict[str, str] | None:
    pairs = [text.partition("=") for text in options.at or ()]
    values = {name.strip(): value.strip() for name, _, value in pairs}
    if len(values) < len(pairs) or not all(values.values()):
        raise InputError("--at takes VARIABLE=VALUE, such as day=7, once for each variable.")
    return values or None


def _constraint(options: argparse.Namespace) -> Any:
    from .inference.questions.constraints import Mean, Reference, SmoothedMedian

    if (share := options.centre_prevalence) is None:
        return options.constraint if options.reference is None else Reference(options.reference)
    if options.reference is not None:
        raise InputError("--centre-prevalence chooses among several taxa, and --reference is one.")
    require_choice("--constraint", options.constraint, ("smoothed_median", "mean"))
    return (Mean if options.constraint == "mean" else SmoothedMedian)(min_prevalence=share)


def _with_taxonomy(counts: "pd.DataFrame", options: argparse.Namespace) -> tuple[Any, Any]:
    """Return the counts, summed if that was asked for, and the taxonomy that names their taxa."""
    from .inputs.counts.aggregation import aggregate_taxa
    from .readers.files import read_taxonomy

    path = options.taxonomy
    taxonomy = None if path is None else read_taxonomy(path, encoding=options.encoding)
    if options.aggregate is None:
        return counts, taxonomy
    return aggregate_taxa(counts, options.aggregate, taxonomy), None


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
    counts = read_counts(
        options.counts, rank=options.rank, sheet=options.counts_sheet, name=options.counts_object,
        label=options.label, layer=options.layer, blank_as_zero=options.blank_as_zero, **text,
    )  # fmt: skip
    samples = read_samples(
        options.samples, id_column=options.id_column, sheet=options.samples_sheet,
        name=options.samples_object, **text,
    )  # fmt: skip
    return counts, samples


def _is_workbook(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".xlsx"


def _check_outputs(options: argparse.Namespace) -> None:
    """Fail before the analysis, not after it."""
    inputs = [_path(path) for path in (options.counts, options.samples, options.taxonomy) if path]
    outputs = {f"--{k}": path for k in ("output", "report") if (path := getattr(options, k))}
    for flag, path in outputs.items():
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{flag} must name a file in an existing folder, not {str(path)!r}.")
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(
                f"{flag} would overwrite the input {str(path)!r}. Choose another name."
            )
    if len({path.resolve() for path in outputs.values()}) < len(outputs):
        raise InputError("--output and --report name the same file. Give each its own.")
    if _is_workbook(options.output):
        optional_import("openpyxl", "excel", "Writing .xlsx")
    if options.report is not None:
        optional_import("matplotlib", "plot", "The report")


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
