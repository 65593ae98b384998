"""The command's flags, and the checks of them that need no data."""

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .exceptions import InputError, optional_import, require_probability
from .inference.methods.registry import METHODS, options_of
from .version import __version__

# Flags by the release that added them. An abbreviation keeps the meaning that it first had.
_RELEASES = (
    "help formula test output groups clusters constraint reference depth jobs rank id-column "
    "counts-sheet samples-sheet encoding decimal demo version",
    "at method seed permutations strata report taxonomy aggregate min-prevalence min-depth "
    "centre-prevalence counts-object samples-object label layer blank-as-zero",
    "baseline pairwise load fdr fold-changes check-calibration ranks",
    "pool",
    "cov-type subset",
)
_ENDINGS = ("", ".tsv", ".tab", ".txt", ".csv", ".xlsx", ".tex")
# The flags that only some tests take, with their names in the library.
TEST_OPTIONS = {
    "seed": "rng",
    "permutations": "permutations",
    "strata": "strata",
    "load": "load",
    "pool": "pool",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See emu-stats --help.")


class _Once(argparse.Action):
    """Keeps the last value, as scripts that override a flag rely on, and says so."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        given = vars(options).setdefault("given", {})
        if given.setdefault(self.dest, value) != value:
            note = f"{flag} was given more than once, and only {str(value)!r} was used."
            vars(options).setdefault("overridden", {})[flag] = note
        setattr(options, self.dest, value)


class _Joined(argparse.Action):
    """Takes ``--groups a --groups b`` as ``--groups a,b``."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(options, self.dest)
        setattr(options, self.dest, value if earlier in (None, value) else f"{earlier},{value}")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def make_parser(run: bool = False) -> argparse.ArgumentParser:
    """List the flags of ``emu-stats run``, or of the command's older form."""
    parser = _Parser(
        prog="emu-stats run" if run else "emu-stats",
        description="Find the taxa that differ, by the pooled shift test."
        if run
        else "Estimate fold changes in true abundance, and test every taxon. For the defaults that "
        "we recommend, see emu-stats run --help.",
        epilog="A formula is Python code and is run as such: take it only from someone you trust. "
        "Exit status: 0 done, 1 the fit did not converge, 2 bad input, 130 interrupted.",
    )
    parser.register("action", None, _Once)
    add = parser.add_argument
    add("counts", metavar="COUNTS", nargs="?", help="a table, or samples' reports or their folder")
    add("samples", metavar="SAMPLES", nargs="?", help="covariates, one row for each sample")
    add("more", nargs="*", help=argparse.SUPPRESS)
    add("--formula", help="such as '~ group + age'")
    (_add_own_flags if run else _add_older_flags)(add)
    add(
        "--at",
        action="append",
        metavar="VARIABLE=VALUE",
        help="compare at this value of an interacting variable, or at each of A,B; may be repeated",
    )
    add(
        "--baseline",
        action="append",
        metavar="VARIABLE=LEVEL",
        help="the level that others are compared with; may be repeated",
    )
    add("--pairwise", action="store_true", help="compare all pairs of the tested factor's levels")
    add(
        "--load",
        metavar="COLUMN",
        help="measured totals, for absolute changes; or 'equal', for shares of reads",
    )
    add(
        "--fdr",
        type=float,
        metavar="LEVEL",
        help="the largest q-value that counts (default: 0.1); prints just those taxa",
    )
    add("--fold-changes", action="store_true", help="print fold changes, not their logs")
    add("--seed", type=int, metavar="N", help="seed of the permutations (default: 0)")
    add("--permutations", type=int, metavar="N", help="the most permutations for any taxon")
    add("--subset", metavar="QUERY", help="use only these samples, as in 'day > 0'")
    add(
        "--strata",
        action=_Joined,
        metavar="COLUMN",
        help="permute only within these, such as batches",
    )
    add("--output", type=_path, help="where to write the table: TSV, .csv, .xlsx or .tex")
    add("--report", type=_path, metavar="FILE", help="where to write an HTML report")
    add("--taxonomy", metavar="FILE", help="lineages, for short names and for --aggregate")
    add("--aggregate", metavar="RANK", help="sum the taxa to this rank, such as genus")
    add("--min-prevalence", type=float, metavar="SHARE", help="drop taxa seen in fewer samples")
    add("--min-depth", type=float, metavar="READS", help="drop samples with fewer reads")
    add(
        "--groups",
        "--clusters",
        action=_Joined,
        metavar="COLUMN",
        help="column of clusters, such as cage; or arm,cage",
    )
    centre = parser.add_mutually_exclusive_group().add_argument
    centre("--constraint", default="smoothed_median", help="smoothed_median (default) or mean")
    centre("--reference", metavar="TAXON", help="measure fold changes against this taxon")
    add(
        "--centre-prevalence",
        type=float,
        metavar="SHARE",
        help="take as the reference the taxa seen in at least this share of samples",
    )
    add("--depth", help="read total for proportions: a column of SAMPLES, or a number")
    add("--jobs", type=int, metavar="N", help="worker processes (default: all cores on long work)")
    add("--ranks", metavar="A,B,...", help="ranks of lineages without prefixes, from the top")
    add("--id-column", metavar="COLUMN", help="column of sample IDs in SAMPLES")
    add("--counts-sheet", metavar="NAME", help="worksheet of COUNTS")
    add("--samples-sheet", metavar="NAME", help="worksheet of SAMPLES")
    add("--counts-object", metavar="NAME", help="R object in COUNTS")
    add("--samples-object", metavar="NAME", help="R object in SAMPLES")
    add("--label", metavar="DISTANCE", help="label of a mothur shared file, such as 0.03")
    add("--layer", metavar="NAME", help="layer or assay that holds the raw counts")
    add("--blank-as-zero", action="store_true", help="read empty cells of COUNTS as 0")
    add("--encoding", help="encoding of text files that are not Unicode")
    add("--decimal", metavar="MARK", help="'.' or ',', where the files leave it in doubt")
    add("--demo", action="store_true", help="analyse a built-in simulated study")
    add("--version", action="version", version=f"emu-stats {__version__}")
    return parser


def _add_own_flags(add: Callable[..., object]) -> None:
    add("--test", action="append", metavar="HYPOTHESIS", help="default: the first term; may repeat")
    add("--compare", default="baseline", help="baseline (default), pairwise, rest or joint")
    add(
        "--screen",
        action="append",
        metavar="A,B,...",
        help="columns to test in turn, or a file of variables",
    )
    add("--rank", metavar="A,B,...", help="sum the taxa to a rank, to several, or to all")
    add("--no-intervals", action="store_true", help="skip the intervals, which is quicker")


def _add_older_flags(add: Callable[..., object]) -> None:
    add("--test", metavar="HYPOTHESIS", help="a term, a design column or a contrast")
    add("--method", choices=METHODS, default="score", help="the test; default: the score test")
    add(
        "--cov-type",
        default="robust",
        metavar="TYPE",
        help="HC3 for the jackknife's intervals and Wald tests; default: the paper's, robust",
    )
    add("--pool", action="store_true", default=None, help="the shift test, pooled over the taxa")
    add("--check-calibration", action="store_true", help="also test 20 copies with shuffled labels")
    add("--rank", help="rank to keep of a table that lists several, such as species")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the checked options. ``by_default`` says that the user chose no test."""
    if run := _asks_for_run(arguments):
        options = make_parser(run).parse_args(arguments[1:], argparse.Namespace(by_default=False))
    else:
        options = _older_options(arguments)
    options.run = run
    if (
        run
        and options.pairwise
        and vars(options).get("given", {}).get("compare", "pairwise") != "pairwise"
    ):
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


def _asks_for_run(arguments: Sequence[str]) -> bool:
    """Tell ``emu-stats run`` from an older command whose file of counts is called run."""
    if list(arguments[:1]) != ["run"]:
        return False
    try:
        older = _older_options(arguments) if Path("run").is_file() else None
        return older is None or not older.test or bool(older.more)
    except InputError:
        return True


def _older_options(arguments: Sequence[str]) -> argparse.Namespace:
    spelt, parser = list(map(_spelt_out, arguments)), make_parser()
    options = parser.parse_args(spelt, argparse.Namespace(method=None))
    own_errors = options.cov_type != parser.get_default("cov_type")
    shifts = options.pool or (options.demo and not own_errors)
    options.by_default = options.method is None and not shifts and not own_errors
    options.method = options.method or ("shift" if shifts else parser.get_default("method"))
    if own_errors and options.method == "shift":
        raise InputError("The shift test has its own intervals, and takes no --cov-type.")
    for flag, name in TEST_OPTIONS.items():
        for_the_check = options.check_calibration and flag in ("seed", "strata")
        if (
            getattr(options, flag) is not None
            and not for_the_check
            and name not in options_of(options.method)
        ):
            taking = " or ".join(method for method in METHODS if name in options_of(method))
            raise InputError(f"--{flag} needs --method {taking}.")
    return options


def _spelt_out(argument: str) -> str:
    flag, *value = argument.partition("=")
    if not flag.startswith("--") or flag == "--":
        return argument
    for release in range(1, len(_RELEASES) + 1):
        known = " ".join(_RELEASES[:release]).split()
        if len(meant := [name for name in known if name.startswith(flag[2:])]) == 1:
            return "".join(["--", *meant, *value])
    return argument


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
        *(vars(options).get("screen") or ()),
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
    if options.run and options.output and options.output.suffix.lower() not in _ENDINGS:
        raise InputError(
            f"--output cannot write {options.output.suffix!r}. End its name in .tsv, .csv, .xlsx "
            "or .tex, or for a page use --report."
        )
    if is_workbook(options.output):
        optional_import("openpyxl", "excel", "Writing .xlsx")
    if options.report is not None:
        optional_import("matplotlib", "plot", "The report")
