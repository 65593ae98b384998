"""The ``emu-stats`` command: two files in, a summary and a table out."""

import argparse
import ast
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .cli_flags import is_workbook, make_parser, parse
from .errors import InputError, one_line
from .io.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd


_NUMBER = re.compile(r"-?\d+\.?\d*([eE]\+?\d+)?")

# An option as Python writes it, outside any call or quotation: name=, with or without a value.
_OPTION = re.compile(
    r"""(?<![\w(.'"-])([a-z_]+)=(?!=)(\[.*?\]|\{.*?\}|'[^']*'|"[^"]*"|\w+(?:\.\d+)?|)"""
)
_PHRASES = {
    "summary() has": "--summary has",
    "top=None shows all": "--output writes them all",
    "tests.typical has": "--report and an .xlsx --output have",
    "tests.shares has": "--load equal gives",
    "tests.reference lists": "--report lists",
    "differential_abundance and shift_test answer": "--method shift answers",
    "SmoothedMedian(min_prevalence=0.3)": "--centre-prevalence 0.3",
    " So they differ by a constant from results.params.": "",
    " See plot_taxon and get_influence.": "",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Warnings wait, so that a run that fails prints its one line of error alone.
    with warnings.catch_warnings(record=True) as caught:
        try:
            options = parse(sys.argv[1:] if arguments is None else arguments)
            status = _run(options)
        except (InputError, OSError, ImportError, MemoryError) as error:
            _report("error", error)
            return 2
        except KeyboardInterrupt:
            return 130
    for warning in caught:
        _report("warning", warning.message)
    return status


def _report(kind: str, message: object) -> None:
    print(f"emu-stats: {kind}: {one_line(with_flags(str(message)))}", file=sys.stderr)


def with_flags(message: str) -> str:
    """Spell the options that a message names as the command takes them."""
    flags = {
        name.replace("-", "_"): f"--{name}"
        for name in re.findall(r"--([a-z-]+)", make_parser().format_usage())
    }
    flags |= {"rng": "--seed", "n_jobs": "--jobs"}

    def spelt(found: re.Match[str]) -> str:
        name, given = found[1], found[2]
        if name not in flags:
            return found[0]
        if given in ("True", "False"):
            return flags[name] if given == "True" else flags[name].replace("--", "--no-")
        try:
            value = ast.literal_eval(given)
        except (SyntaxError, ValueError):
            return f"{flags[name]} {given}".strip()
        if isinstance(value, dict):
            pairs = (f"{k}={'VALUE' if v is ... else v}" for k, v in value.items())
            return " ".join(f"{flags[name]} {shlex.quote(pair)}" for pair in pairs)
        listed = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        return f"{flags[name]} {shlex.quote(listed)}"

    message = re.sub(
        r"read_(counts|samples|taxonomy)\(path, (sheet|name)=(.*?)\)",
        lambda k: f"--{k[1]}-{k[2].replace('name', 'object')} {k[3]}",
        message,
    )
    for python, command in _PHRASES.items():
        message = message.replace(python, command)
    return _OPTION.sub(spelt, message)


def _run(options: argparse.Namespace) -> int:
    tests, summaries = _analyse(options)
    if options.output is not None:
        _write(tests, options)
    if options.report is not None:
        tests.to_html(options.report, **_level(options))
    texts = [summary.text(with_flags) for summary in summaries]
    try:
        print(*texts, sep="\n\n", flush=True)
    except BrokenPipeError:
        # A reader such as head has had enough. Python would flush again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if tests._about.provenance.converged else 1


def _level(options: argparse.Namespace) -> dict[str, float]:
    return {} if options.fdr is None else {"fdr": options.fdr}


def _analyse(options: argparse.Namespace) -> tuple[Any, list[Any]]:
    # Imports wait until here, so that --help and --version answer at once.
    from .abundance import differential_abundance
    from .io.studies import covariates
    from .planning.simulation import example_study
    from .report.summaries import summarise_briefly

    rank = options.aggregate or options.rank
    tables: tuple[Any, Any, Any]
    if options.demo and options.counts is not None:
        raise InputError("--demo takes no files.")
    if options.demo:
        tables, rank = example_study(), rank or "genus"
        options.formula = options.formula or "~ status + age"
    elif None in (options.counts, options.formula):
        raise InputError("COUNTS and --formula are required. See emu-stats run --help.")
    else:
        tables = _files(options)
    samples, depth = covariates(tables[1], tables[0]), options.depth
    # The check of calibration shuffles within strata, whether or not the test does.
    shuffles = options.method in ("shift", "permutation") or not options.check_calibration
    subsets = options.subset or []
    tests = differential_abundance(
        options.formula,
        samples,
        counts=tables[0],
        method=options.method,
        taxonomy=tables[2],
        rank=rank and _listed(rank),
        test=options.test and (options.test if options.test[1:] else options.test[0]),
        compare="pairwise" if options.pairwise else options.compare,
        baseline=options.baseline,
        screen=_screen(options, samples),
        groups=_columns(options.groups, samples),
        strata=_columns(options.strata, samples) if shuffles else None,
        at=_at(options, samples),
        average_over=_columns(options.average_over, samples),
        min_fold_change=options.min_fold_change,
        load=options.load,
        depth=float(depth)
        if depth is not None and depth not in samples and _NUMBER.fullmatch(depth)
        else depth,
        subset=" and ".join(f"({each})" if subsets[1:] else each for each in subsets) or None,
        min_prevalence=options.min_prevalence,
        min_depth=options.min_depth,
        exclude=options.exclude and [name for each in options.exclude for name in _listed(each)],
        accept=options.accept and _listed(options.accept),
        constraint=_constraint(options),
        cov_type=options.cov_type,
        pool=options.pool,
        guard=options.guard,
        intervals=not options.no_intervals,
        permutations=options.permutations,
        rng=options.seed or 0,
        n_jobs=options.jobs,
    )
    summaries = [summarise_briefly(tests.table, tests._about)]
    if options.summary or options.fdr is not None or not options.fold_changes:
        summaries = [tests.summary(fdr=options.fdr, exp=options.fold_changes)]
    if options.check_calibration:
        summaries.append(_calibration(tests, options, samples).summary())
    return tests, summaries


def _calibration(tests: Any, options: argparse.Namespace, samples: "pd.DataFrame") -> Any:
    if options.screen or len(options.test or ()) != 1:
        raise InputError("--check-calibration needs one --test, and no --screen.")
    results = tests.model.fit(_constraint(options), cov_type=options.cov_type)
    return results.check_calibration(
        options.test[0],
        at=_at(options, samples),
        method=options.method,
        strata=_columns(options.strata, samples),
        load=options.load,
        pool=options.pool if options.method == "shift" else None,
        guard=options.guard,
        rng=options.seed or 0,
        n_jobs=options.jobs,
    )


def _files(options: argparse.Namespace) -> tuple[Any, Any, Any]:
    """Return the paths of the counts, the samples and the taxonomy, with their readers' options."""
    from .io.studies import File

    # Beside --aggregate, --rank chooses among the ranks that a table lists.
    kept = {"rank": options.rank} if options.rank and options.aggregate else {}
    taxonomy = {
        "ranks": options.ranks,
        "encoding": options.encoding,
        "sheet": options.taxonomy_sheet,
    }
    return (
        File(options.counts, _counts_options(options) | kept),
        options.samples and File(options.samples, _samples_options(options)),
        options.taxonomy and File(options.taxonomy, taxonomy),
    )


def _screen(options: argparse.Namespace, samples: "pd.DataFrame") -> Any:
    """Return the columns to screen, or the one file of variables."""
    from .io.studies import File

    if options.screen is None:
        return None
    files = [
        k for k in options.screen if k not in samples and os.path.isfile(os.path.expanduser(k))
    ]
    if not files:
        return [name for k in options.screen for name in ([k] if k in samples else _listed(k))]
    if len(options.screen) > 1:
        raise InputError(
            "--screen takes one file, or else columns. Join the variables in one file."
        )
    return File(files[0], {"encoding": options.encoding, "decimal": options.decimal})


def _at(options: argparse.Namespace, samples: "pd.DataFrame") -> dict[str, Any] | None:
    """Split ``--at day=7,14`` into its values, unless a level is called just that."""
    return options.at and {
        name: value
        if "," not in value or (name in samples and value in set(samples[name].astype(str)))
        else _listed(value)
        for name, value in options.at.items()
    }


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _columns(given: str | None, samples: "pd.DataFrame") -> str | list[str] | None:
    if given is None or given in samples or "," not in given:
        return given
    return _listed(given)


def _constraint(options: argparse.Namespace) -> Any:
    from .hypotheses.constraints import Mean, Reference, SmoothedMedian

    share, gamma = options.centre_prevalence, options.gamma
    if share is None and gamma is None:
        return options.constraint if options.reference is None else Reference(options.reference)
    if options.reference is not None:
        raise InputError(
            "--centre-prevalence and --gamma describe a centre of several taxa, and --reference is "
            "one."
        )
    if options.constraint != "mean":
        return SmoothedMedian(gamma, min_prevalence=share)
    if gamma is not None:
        raise InputError("--gamma is the width of the smoothed median, and a mean has none.")
    return Mean(min_prevalence=share)


def _counts_options(options: argparse.Namespace) -> dict[str, Any]:
    same = ("label", "layer", "blank_as_zero", "encoding", "decimal")
    own = {"sheet": options.counts_sheet, "name": options.counts_object}
    ranks = None if options.taxonomy else options.ranks
    return {name: getattr(options, name) for name in same} | own | {"ranks": ranks}


def _samples_options(options: argparse.Namespace) -> dict[str, Any]:
    own = {"sheet": options.samples_sheet, "name": options.samples_object}
    return {name: getattr(options, name) for name in ("id_column", "encoding", "decimal")} | own


def _write(tests: Any, options: argparse.Namespace) -> None:
    from .report.spreadsheets import export_table, write_delimited

    path, ending = options.output, options.output.suffix.lower()
    if is_workbook(path):
        tests.to_excel(path, **_level(options))
    elif ending == ".tex":
        summary = tests.summary(top=None, fdr=options.fdr, exp=options.fold_changes)
        with atomic_write(path) as stream:
            stream.write(summary.as_latex().encode())
    else:
        write_delimited(
            export_table(tests.table, tests._about), path, "," if ending == ".csv" else "\t"
        )
