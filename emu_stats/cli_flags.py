"""The command's flags, and the checks of them that need no data."""

import argparse
import os
import shlex
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from .arguments import METHODS
from .errors import InputError, optional_import, require_probability, warn
from .version import __version__

_ENDINGS = ("", ".tsv", ".tab", ".txt", ".csv", ".xlsx", ".tex")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See emu-stats run --help.")


class _Once(argparse.Action):
    """Keeps the last value, as when a script overrides a flag, and says so."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        if vars(options).setdefault("given", {}).setdefault(self.dest, value) != value:
            warn(f"{flag} was given more than once, and only {str(value)!r} was used.")
        setattr(options, self.dest, value)


class _Joined(argparse.Action):
    """Takes ``--groups a --groups b`` as ``--groups a,b``."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(options, self.dest)
        setattr(options, self.dest, value if earlier in (None, value) else f"{earlier},{value}")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def make_parser() -> argparse.ArgumentParser:
    """List the flags of ``emu-stats run``."""
    parser = _Parser(
        prog="emu-stats run",
        description="Find the taxa that differ.",
        allow_abbrev=False,
        epilog="A formula is Python code and is run as such: take it only from someone you trust. "
        "Exit status: 0 done, 1 the fit did not converge, 2 bad input, 130 interrupted.",
    )
    parser.register("action", None, _Once)
    add = parser.add_argument
    add("counts", metavar="COUNTS", nargs="?", help="a table, or samples' reports or their folder")
    add("samples", metavar="SAMPLES", nargs="?", help="covariates, one row for each sample")
    add("more", nargs="*", help=argparse.SUPPRESS)
    add("--demo", action="store_true", help="analyse a built-in simulated study")
    add("--version", action="version", version=f"emu-stats {__version__}")
    _question_flags(parser.add_argument_group("the question").add_argument)
    _study_flags(parser.add_argument_group("the samples and the taxa").add_argument)
    _reference_flags(parser.add_argument_group("the reference"))
    _test_flags(parser.add_argument_group("the test").add_argument)
    _output_flags(parser.add_argument_group("the output").add_argument)
    _reader_flags(parser.add_argument_group("reading the files").add_argument)
    return parser


def _question_flags(add: Callable[..., Any]) -> None:
    repeated, joined = partial(add, action="append"), partial(add, action=_Joined)
    add("--formula", help="such as '~ group + age'")
    repeated("--test", metavar="HYPOTHESIS", help="default: the first term; may be repeated")
    repeated("--baseline", metavar="VARIABLE=LEVEL", help="what other levels are compared with")
    add("--compare", default="baseline", help="baseline (default), pairwise, rest or joint")
    add("--pairwise", action="store_true", help="short for --compare pairwise")
    repeated("--screen", metavar="A,B,...", help="columns to test in turn, or a file of variables")
    repeated("--at", metavar="VARIABLE=VALUE", help="where to compare; a list gives each in turn")
    joined("--average-over", metavar="FACTOR", help="average the effect over an interacting factor")
    add("--min-fold-change", type=float, metavar="FOLD", help="test for a change larger than this")


def _study_flags(add: Callable[..., Any]) -> None:
    repeated, joined = partial(add, action="append"), partial(add, action=_Joined)
    joined("--groups", metavar="COLUMN", help="column of clusters, such as cage; or arm,cage")
    joined("--strata", metavar="COLUMN", help="permute only within these, such as batches")
    repeated("--subset", metavar="QUERY", help="use only these samples, as in 'day > 0'")
    add("--min-depth", type=float, metavar="READS", help="drop samples with fewer reads")
    add("--depth", help="read total for proportions: a column of SAMPLES, or a number")
    add("--taxonomy", metavar="FILE", help="lineages, for short names and for --rank")
    joined("--rank", metavar="A,B,...", help="sum the taxa to a rank, to several, or to all")
    add("--aggregate", metavar="RANK", help="sum to this rank, after reading that of --rank")
    repeated("--exclude", metavar="A,B,...", help="taxa to leave out, such as chloroplast")
    add("--min-prevalence", type=float, metavar="SHARE", help="drop taxa seen in fewer samples")
    joined("--accept", metavar="A,B,...", help="checks to overrule, by the names in refusals")


def _reference_flags(group: Any) -> None:
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    centres = ["smoothed_median", "mean"]
    either("--constraint", choices=centres, help="default: the typical taxon, if there is one")
    either("--reference", metavar="TAXON", help="measure fold changes against this taxon")
    add("--centre-prevalence", type=float, metavar="SHARE", help="centre on taxa seen this often")
    add("--gamma", type=float, metavar="WIDTH", help="the median's smoothing; the paper's is 0.1")
    add("--load", metavar="COLUMN", help="measured totals, or 'equal' for shares of the reads")


def _test_flags(add: Callable[..., Any]) -> None:
    switch = partial(add, action=argparse.BooleanOptionalAction, default=True)
    add("--method", choices=METHODS, default="shift", help="the test (default: shift)")
    add("--cov-type", default="HC3", help="HC3, the jackknife (default), or robust, the paper's")
    switch("--pool", help="pool the shift test over the taxa")
    switch("--guard", help="guard the score test's p-values")
    add("--no-intervals", action="store_true", help="skip the intervals, which is quicker")
    add("--check-calibration", action="store_true", help="also test 20 copies with shuffled labels")
    add("--seed", type=int, metavar="N", help="seed of the permutations (default: 0)")
    add("--permutations", type=int, metavar="N", help="the most permutations for any taxon")
    add("--jobs", type=int, metavar="N", help="worker processes (default: all cores on long work)")


def _output_flags(add: Callable[..., Any]) -> None:
    switch = partial(add, action=argparse.BooleanOptionalAction, default=True)
    add("--output", type=_path, help="where to write the table: TSV, .csv, .xlsx or .tex")
    add("--report", type=_path, metavar="FILE", help="where to write an HTML report")
    add("--summary", action="store_true", help="print the full summary, and not just discoveries")
    add("--fdr", type=float, metavar="LEVEL", help="the q-value of a discovery (default: 0.1)")
    switch("--fold-changes", help="print fold changes, and not their logs")


def _reader_flags(add: Callable[..., Any]) -> None:
    add("--ranks", metavar="A,B,...", help="ranks of lineages without prefixes, from the top")
    add("--id-column", metavar="COLUMN", help="column of sample IDs in SAMPLES")
    add("--counts-sheet", metavar="NAME", help="worksheet of COUNTS")
    add("--samples-sheet", metavar="NAME", help="worksheet of SAMPLES")
    add("--taxonomy-sheet", metavar="NAME", help="worksheet of the taxonomy")
    add("--counts-object", metavar="NAME", help="R object in COUNTS")
    add("--samples-object", metavar="NAME", help="R object in SAMPLES")
    add("--label", metavar="DISTANCE", help="label of a mothur shared file, such as 0.03")
    add("--layer", metavar="NAME", help="layer or assay that holds the raw counts")
    add("--blank-as-zero", action="store_true", help="read empty cells of COUNTS as 0")
    add("--encoding", help="encoding of text files that are not Unicode")
    add("--decimal", metavar="MARK", help="'.' or ',', where the files leave it in doubt")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the checked options."""
    if list(arguments[:1]) == ["run"]:
        arguments = arguments[1:]
    elif list(arguments) not in (["--help"], ["-h"], ["--version"]):
        named = any(each.startswith(("--method", "--pool", "--demo")) for each in arguments)
        method = [] if named or not arguments else ["--method", "score"]
        typed = shlex.join([*arguments, *method]) or "--help"
        raise InputError(f"The command starts with run. Type: emu-stats run {typed}")
    options = make_parser().parse_args(arguments)
    if options.pairwise and vars(options).get("given", {}).get("compare", "pairwise") != "pairwise":
        raise InputError(f"--pairwise and --compare {options.compare} disagree. Give one of them.")
    if options.fdr is not None:
        require_probability("--fdr", options.fdr)
    options.at = _pairs(options.at, "--at takes VARIABLE=VALUE, such as day=7") or None
    options.baseline = _pairs(
        options.baseline, "--baseline takes VARIABLE=LEVEL, such as group=control"
    )
    if options.more:
        files = [options.counts, options.samples, *options.more]
        options.counts, options.samples = files[:-1], files[-1]
    _check_outputs(options)
    return options


def _pairs(given: list[str] | None, usage: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in given or ()]
    values = {name.strip(): value.strip() for name, _, value in pairs}
    if len(values) < len(pairs) or not all(values.values()):
        raise InputError(f"{usage}, once for each variable.")
    return values


def is_workbook(path: Path | None) -> bool:
    """Say whether the table is to be written as a workbook."""
    return path is not None and path.suffix.lower() == ".xlsx"


def _check_outputs(options: argparse.Namespace) -> None:
    """Fail before the analysis, not after it."""
    named = [
        *(options.counts if options.more else [options.counts]),
        options.samples,
        options.taxonomy,
        *(options.screen or ()),
    ]
    inputs = [_path(path) for path in named if path]
    inputs += [file for path in inputs if os.path.isdir(path) for file in path.iterdir()]
    outputs = {f"--{k}": path for k in ("output", "report") if (path := getattr(options, k))}
    for flag, path in outputs.items():
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{flag} must name a file in an existing folder, not {str(path)!r}.")
        if path.exists() and any(os.path.exists(each) and path.samefile(each) for each in inputs):
            raise InputError(
                f"{flag} would overwrite the input {str(path)!r}. Choose another name."
            )
    if len({path.resolve() for path in outputs.values()}) < len(outputs):
        raise InputError("--output and --report name the same file. Give each its own.")
    if options.output and options.output.suffix.lower() not in _ENDINGS:
        raise InputError(
            f"--output cannot write {options.output.suffix!r}. End its name in .tsv, .csv, .xlsx "
            "or .tex, or for a page use --report."
        )
    if is_workbook(options.output):
        optional_import("openpyxl", "excel", "Writing .xlsx")
    if options.report is not None:
        optional_import("matplotlib", "plot", "The report")
