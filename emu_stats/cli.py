"""The ``emu-stats`` command: two files in, a summary and a table out."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .cli_flags import TEST_OPTIONS, is_workbook, parse
from .exceptions import InputError, for_command, require_choice
from .inference.methods.registry import options_of
from .output.wording.text import one_line
from .runtime.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd


_NUMBER = re.compile(r"-?\d+\.?\d*([eE]\+?\d+)?")
_RECOMMENDED = (
    "This was the paper's score test, the default. We recommend --method shift, which finds more "
    "on real tables and has reliable intervals, and with our best defaults: emu-stats run COUNTS "
    "SAMPLES --formula FORMULA. --method score hides this note."
)
_DEMO = """To analyse your own files with the defaults that we recommend:

    emu-stats run counts.tsv samples.csv --formula "~ group" --report report.html

To see that on a simulated study: emu-stats run --demo"""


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
    for note in vars(options).get("overridden", {}).values():
        _report("warning", note)
    if options.by_default:
        _report("note", _RECOMMENDED)
    return status


def _report(kind: str, message: object) -> None:
    print(f"emu-stats: {kind}: {one_line(for_command(message))}", file=sys.stderr)


def _run(options: argparse.Namespace) -> int:
    tests, summaries, converged = (_analyse if options.run else _test_fit)(options)
    if options.output is not None:
        _write(tests, options)
    if options.report is not None:
        tests.to_html(options.report, **_level(options))
    texts = [summary.text(for_command) for summary in summaries]
    if options.demo and not options.run:
        texts.append(_DEMO)
    try:
        print(*texts, sep="\n\n", flush=True)
    except BrokenPipeError:
        # A reader such as head has had enough. Python would flush again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if converged else 1


def _level(options: argparse.Namespace) -> dict[str, float]:
    return {} if options.fdr is None else {"fdr": options.fdr}


def _analyse(options: argparse.Namespace) -> tuple[Any, list[Any], bool]:
    # Imports wait until here, so that --help and --version answer at once.
    from .analysis.abundance import differential_abundance
    from .planning.example import example_study
    from .readers.sources import covariates
    from .taxon_tests import printed

    rank = options.rank or options.aggregate
    tables: tuple[Any, Any, Any]
    if options.demo:
        _refuse_files(options)
        tables, rank = example_study(), rank or "genus"
        options.formula = options.formula or "~ status + age"
    elif None in (options.counts, options.formula):
        raise InputError("COUNTS and --formula are required. See emu-stats run --help.")
    else:
        tables = _files(options)
    samples = covariates(tables[1], tables[0])
    tests = differential_abundance(
        options.formula,
        samples,
        counts=tables[0],
        taxonomy=tables[2],
        rank=rank and _listed(rank),
        test=options.test and (options.test if options.test[1:] else options.test[0]),
        compare="pairwise" if options.pairwise else options.compare,
        screen=_screen(options, samples),
        strata=_columns(options.strata, samples),
        at=_at(options, samples),
        load=options.load,
        constraint=_constraint(options),
        intervals=not options.no_intervals,
        permutations=options.permutations,
        rng=options.seed or 0,
        n_jobs=options.jobs,
        **_model_options(options, samples),
    )
    shown = printed(tests) if options.fdr is None else tests.summary(fdr=options.fdr, exp=True)
    return tests, [shown], True


def _test_fit(options: argparse.Namespace) -> tuple[Any, list[Any], bool]:
    from .results import run_named_test

    (results, samples), taken = _fit(options), options_of(options.method)
    options.strata = _columns(options.strata, samples)
    given = {name: getattr(options, flag) for flag, name in TEST_OPTIONS.items() if name in taken}
    asked = {"at": _at(options, samples), "n_jobs": options.jobs}
    tests = run_named_test(
        results, options.method, options.test, pairwise=options.pairwise, **asked, **given
    )
    summaries = [tests.summary(fdr=options.fdr, exp=options.fold_changes)]
    if options.check_calibration:
        own = {"strata": options.strata, "load": options.load, "pool": bool(options.pool)}
        check = results.check_calibration(
            options.test, method=options.method, rng=options.seed or 0, **own, **asked
        )
        summaries.append(check.summary())
    return tests, summaries, results.converged


def _fit(options: argparse.Namespace) -> tuple[Any, "pd.DataFrame"]:
    from .model import EmuModel
    from .readers.sources import covariates

    constraint, tables = _constraint(options), _demo(options) if options.demo else _files(options)
    if not options.demo and None in (
        options.counts,
        options.samples,
        options.formula,
        options.test,
    ):
        raise InputError(
            "COUNTS, SAMPLES, --formula and --test are required. See emu-stats --help."
        )
    samples = covariates(tables[1])
    model = EmuModel.from_formula(
        options.formula,
        samples,
        counts=tables[0],
        taxonomy=tables[2],
        rank=options.aggregate,
        eval_env=_empty_scope(),
        **_model_options(options, samples),
    )
    return model.fit(constraint, cov_type=options.cov_type), samples


def _files(options: argparse.Namespace) -> tuple[Any, Any, Any]:
    """Return the paths of the counts, the samples and the taxonomy, with their readers' options."""
    from .readers.sources import File

    # In the older form, --rank keeps one of the ranks that a table lists.
    kept = {} if options.run or options.rank is None else {"rank": options.rank}
    taxonomy = {"ranks": options.ranks, "encoding": options.encoding}
    return (
        File(options.counts, _counts_options(options) | kept),
        options.samples and File(options.samples, _samples_options(options)),
        options.taxonomy and File(options.taxonomy, taxonomy),
    )


def _screen(options: argparse.Namespace, samples: "pd.DataFrame") -> Any:
    """Return the columns to screen, or the one file of variables."""
    from .readers.sources import File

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


def _model_options(options: argparse.Namespace, samples: "pd.DataFrame") -> dict[str, Any]:
    depth = options.depth
    number = depth is not None and depth not in samples and _NUMBER.fullmatch(depth)
    return {
        "baseline": options.baseline,
        "subset": options.subset,
        "groups": _columns(options.groups, samples),
        "depth": float(depth) if number else depth,
        "min_prevalence": options.min_prevalence,
        "min_depth": options.min_depth,
    }


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _columns(given: str | None, samples: "pd.DataFrame") -> str | list[str] | None:
    if given is None or given in samples or "," not in given:
        return given
    return _listed(given)


def _constraint(options: argparse.Namespace) -> Any:
    from .inference.questions.constraints import Mean, Reference, SmoothedMedian

    if (share := options.centre_prevalence) is None:
        return options.constraint if options.reference is None else Reference(options.reference)
    if options.reference is not None:
        raise InputError("--centre-prevalence chooses among several taxa, and --reference is one.")
    require_choice("--constraint", options.constraint, ("smoothed_median", "mean"))
    return (Mean if options.constraint == "mean" else SmoothedMedian)(min_prevalence=share)


def _empty_scope() -> Any:
    import patsy

    return patsy.EvalEnvironment([{}])


def _demo(options: argparse.Namespace) -> tuple[Any, Any, Any]:
    from .planning.simulation import simulate_study

    _refuse_files(options)
    options.formula, options.test = options.formula or "~ group", options.test or "group"
    return *simulate_study(n_samples=100, n_taxa=30, effect=2, rng=1)[:2], None


def _refuse_files(options: argparse.Namespace) -> None:
    if options.counts is not None:
        raise InputError("--demo takes no files.")


def _counts_options(options: argparse.Namespace) -> dict[str, Any]:
    same = ("label", "layer", "blank_as_zero", "encoding", "decimal")
    own = {"sheet": options.counts_sheet, "name": options.counts_object}
    ranks = None if options.taxonomy else options.ranks
    return {name: getattr(options, name) for name in same} | own | {"ranks": ranks}


def _samples_options(options: argparse.Namespace) -> dict[str, Any]:
    own = {"sheet": options.samples_sheet, "name": options.samples_object}
    return {name: getattr(options, name) for name in ("id_column", "encoding", "decimal")} | own


def _write(tests: Any, options: argparse.Namespace) -> None:
    from .output.tables.export import write_delimited
    from .taxon_tests import exported

    path, ending = options.output, options.output.suffix.lower()
    if is_workbook(path):
        tests.to_excel(path, **_level(options))
    elif ending == ".tex":
        summary = tests.summary(top=None, fdr=options.fdr, exp=options.fold_changes or options.run)
        with atomic_write(path) as stream:
            stream.write(summary.as_latex().encode())
    else:
        # A program that reads the older form's output may not expect a byte order mark.
        is_csv = ending == ".csv"
        write_delimited(exported(tests), path, "," if is_csv else "\t", options.run and is_csv)
