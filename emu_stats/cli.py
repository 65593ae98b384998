"""The ``emu-stats`` command: two files in, a summary and a table out."""

import argparse
import csv
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .cli_flags import TEST_OPTIONS, is_workbook, parse
from .exceptions import InputError, for_command, require_choice
from .inference.methods.registry import options_of
from .output.wording.text import one_line, spreadsheet_text
from .runtime.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd


_NUMBER = re.compile(r"-?\d+\.?\d*([eE]\+?\d+)?")
_RECOMMENDED = (
    "This was the paper's score test, the default. We recommend --method shift, which finds more "
    "on real tables and has intervals that hold, or --method permutation for changes in the mean. "
    "--method score hides this note."
)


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
    if options.by_default:
        _report("note", _RECOMMENDED)
    return status


def _report(kind: str, message: object) -> None:
    print(f"emu-stats: {kind}: {one_line(for_command(message))}", file=sys.stderr)


def _run(options: argparse.Namespace) -> int:
    # Imports wait until here, so that --help and --version answer at once.
    from .results import run_named_test
    from .taxon_tests import exported

    results, taken = _fit(options), options_of(options.method)
    given = {name: getattr(options, flag) for flag, name in TEST_OPTIONS.items() if name in taken}
    asked = {"at": options.at, "n_jobs": options.jobs}
    tests = run_named_test(
        results, options.method, options.test, pairwise=options.pairwise, **asked, **given
    )
    summaries = [tests.summary(fdr=options.fdr, exp=options.fold_changes)]
    if options.check_calibration:
        check = results.check_calibration(
            options.test, method=options.method, strata=options.strata, load=options.load,
            pool=bool(options.pool), rng=options.seed or 0, **asked,
        )  # fmt: skip
        summaries.append(check.summary())
    level = {} if options.fdr is None else {"fdr": options.fdr}
    if is_workbook(options.output):
        tests.to_excel(options.output, **level)
    elif options.output is not None:
        _write_table(exported(tests), options.output)
    if options.report is not None:
        tests.to_html(options.report, **level)
    try:
        print(*(summary.text(for_command) for summary in summaries), sep="\n\n", flush=True)
    except BrokenPipeError:
        # A reader such as head has had enough. Python would flush again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if results.converged else 1


def _fit(options: argparse.Namespace) -> Any:
    from .model import EmuModel
    from .results import centred_fit_of

    constraint = _constraint(options)
    counts, samples = _demo(options) if options.demo else _read(options)
    counts, taxonomy = _with_taxonomy(counts, options)
    for name, level in options.baseline.items():
        samples[name] = _with_baseline(samples, name, level, options.formula)
    depth = options.depth
    if depth is not None and depth not in samples and _NUMBER.fullmatch(depth):
        depth = float(depth)
    results = EmuModel.from_formula(
        options.formula, samples, counts=counts, groups=_columns(options.groups, samples),
        depth=depth, eval_env=_empty_scope(), taxonomy=taxonomy,
        min_prevalence=options.min_prevalence, min_depth=options.min_depth,
    ).fit(constraint)  # fmt: skip
    study = centred_fit_of(results).study
    for name, level in options.baseline.items():
        if not study.design.factors_of(name):
            raise InputError(f"--baseline names {name!r}, which is not in the formula.")
        if not (study.covariates[name] == samples[name].cat.categories[0]).any():
            raise InputError(f"No sample is left with the baseline {name}={level}. Choose another.")
    return results


def _columns(given: str | None, samples: "pd.DataFrame") -> str | list[str] | None:
    if given is None or given in samples or "," not in given:
        return given
    return [name.strip() for name in given.split(",")]


def _with_baseline(samples: "pd.DataFrame", name: str, level: str, formula: str) -> "pd.Series":
    from .inputs.assembly import named_column
    from .inputs.formulas.covariates import with_baseline

    column = named_column(samples, name, "column for --baseline:")
    coded = re.search(rf"C\(\s*(Q\(.)?{re.escape(name)}(.\))?\s*([,)])", formula)
    if coded and coded[3] == ",":
        raise InputError(f"The formula already says how to code {name!r}. Leave out --baseline.")
    if column.dtype.kind in "iuf" and not coded:
        raise InputError(
            f"{name!r} holds numbers, which have no baseline. If they stand for groups, write "
            f"C({name}) in the formula."
        )
    return with_baseline(column, level)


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
    from .inputs.taxonomy.schemes import INFER
    from .readers.files import taxonomy_in

    # Names alone do not depend on the ranks, so only a sum has to be sure of them.
    path, ranks = options.taxonomy, options.ranks or (options.aggregate and INFER)
    taxonomy = None if path is None else taxonomy_in(path, ranks, encoding=options.encoding)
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
        label=options.label, layer=options.layer, blank_as_zero=options.blank_as_zero,
        ranks=None if options.taxonomy else options.ranks, **text,
    )  # fmt: skip
    samples = read_samples(
        options.samples, id_column=options.id_column, sheet=options.samples_sheet,
        name=options.samples_object, **text,
    )  # fmt: skip
    return counts, samples


def _write_table(table: "pd.DataFrame", path: Path) -> None:
    safe = table.map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
    # Quoting keeps a name whole in a spreadsheet that splits at other delimiters too.
    words = [*safe, *safe.select_dtypes(exclude=["number", "bool"]).to_numpy().ravel()]
    risky = any(re.search(r"[,;\r]\s*[=+\-@]|\r", str(cell)) for cell in set(words))
    text = safe.to_csv(
        sep="," if path.suffix.lower() == ".csv" else "\t",
        index=False,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL,
    )
    with atomic_write(path) as stream:
        stream.write(text.encode())
