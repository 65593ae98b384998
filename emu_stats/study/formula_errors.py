"""Why a formula cannot be used, and what to write instead. Most causes are habits from R."""

import re
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import pandas as pd

from ..errors import InputError, examples, unknown_name
from .expressions import quoted, variables_in
from .frames import combined, tidy
from .levels import is_time, labels_recur, likely_order

_QUOTED = re.compile(r"""(['"]).*?\1""")
_COVARIANCES = ("ar1", "cs", "diag", "ou", "toep", "us")
_FACTOR, _TREND = "C({x}{levels})", "C({x}, Poly{levels})"
_SPELLINGS = {
    "factor": _FACTOR,
    "as.factor": _FACTOR,
    "as.character": _FACTOR,
    "ordered": _TREND,
    "as.ordered": _TREND,
    "relevel": "C({x}, Treatment({level}))",
    "poly": "{powers}, or the spline bs({x}, df=3)",
    "ns": "cr({x}, df=3, constraints='center')",
    "as.numeric": "I({x}.astype(float))",
    **{name: f"np.{name}({{x}})" for name in ("exp", "log2", "log10", "log1p")},
}


def unquoted_names(formula: str, columns: list[str]) -> list[str]:
    """List the columns that are no Python names, and stand in the formula without ``Q``."""
    unquoted = _QUOTED.sub("", formula)
    return [
        name
        for name in columns
        if not name.isidentifier()
        and name in unquoted
        and re.search(r"[^\W\d]", name)
        and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted)
    ]


def awkward_name(formula: str, columns: list[str]) -> InputError | None:
    """Notice a name such as body-site, which would parse as the term body without the term site."""
    for name in unquoted_names(formula, columns):
        if not {part for part in re.split(r"\W+", name) if part} <= set(columns):
            return _needs_quoting(name)
    return None


def _needs_quoting(name: str) -> InputError:
    return InputError(f'The column {name!r} is not a Python name. Write it as Q("{name}").')


def explained(error: Exception, formula: str, data: pd.DataFrame) -> InputError:
    """Turn an error of patsy's or Python's into one that names the cause."""
    columns = [str(name) for name in data.columns]
    if awkward := awkward_name(formula, columns):
        return awkward
    undefined = re.findall(r"name '(\w+)' is not defined", str(error))
    for name in [*re.findall(r"\bas\.\w+", formula), *undefined]:
        outer = "relevel" if "relevel(" in formula and "factor" in name else name
        if translation := _r_function_error(formula, outer, data):
            return translation
    if isinstance(error.__cause__ or error, SyntaxError):
        for name in set(columns) & set(re.findall(r"\w+", formula)):
            if not variables_in(name) and not name.isdecimal():
                return _needs_quoting(name)
    if missing := re.search(r"name '(.+)' is not defined|no data named '(.+)' found", str(error)):
        return unknown_name("name in the formula:", missing[1] or missing[2], columns)
    reason = str(getattr(error, "message", error)).splitlines()[0]
    return InputError(f"The formula {formula!r} cannot be used: {reason}")


def unknown_level(error: Exception, codes: list[str], data: Mapping[str, Any]) -> InputError | None:
    """Explain that one of the factors' ``codes`` names a level which no sample has."""
    level = re.search(r"specified level (.+?) (not found|is out of range)", str(error))
    for code in codes:
        names = [name for name in variables_in(code) if name in data]
        if level and len(names) == 1 and level[1].strip("'") in code:
            levels = sorted(data[names[0]].unique().tolist(), key=str)
            return InputError(
                f"{level[1]} is not a level of {names[0]!r}. Among the samples used, its levels "
                f"are {examples(levels, 12)}."
            )
    return None


def refuse_r_operators(formula: str, data: pd.DataFrame) -> None:
    """Refuse what Python would run, with another meaning than R's."""
    # Blanking keeps the positions, so that pieces can be quoted from the formula itself.
    text = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), formula)
    terms = {}
    for bar in re.finditer(r"\|+", text):
        start, end = _enclosing(text, bar.start())
        function = re.search(r"[\w.]*$", text[:start].rstrip())[0]  # type: ignore[index]
        logical = re.search(r"[<>]|[=!]=", text[start:end]) or _in_a_call(text, start)
        if function in _COVARIANCES or not (function or logical):
            terms[formula[start : end + 1]] = formula[bar.end() : end]
    for other in re.finditer(r"\bError\(|\bs\((\w+), *bs *= *.re.\)", formula):
        end = other.end() - 1 if other[1] else _enclosing(text, other.end())[1]
        terms[formula[other.start() : end + 1]] = other[1] or formula[other.end() : end]
    if terms:
        raise _random_effects_error(formula, terms, data)
    if re.search(r"(?<![\w.])Surv\(", text):
        raise InputError(
            "Surv() is not supported: the counts are the outcome here, and there is no model of "
            "survival. Compare those with and without the event by a fixed time, leaving out "
            "whoever was censored before it, or use a package for survival analysis."
        )
    if re.search(r"\^\s*[\d.+-]|\^\s*\([\d\s./+*-]+\)", text):
        raise caret_error(formula)
    name = r"(?<![\w.])([^\W\d][\w.]*(?:\([^()]*\))?)"
    for found in re.finditer(
        rf"{name}\s*(?:\*\*\s*(\d+)|[*:]\s*\1(?![\w(]))|(?<!\w)\(\s*(\w+)\s*\)\s*\*\*\s*(\d+)", text
    ):
        start, end = found.span(1) if found[1] else found.span(3)
        if not _in_a_call(text, found.start()):
            power = f"I({formula[start:end]}**{found[2] or found[4] or 2})"
            raise InputError(
                f"In a formula, {formula[found.start() : found.end()]} crosses a term with itself, "
                f"and gives no power. Write {power}."
            )


def caret_error(formula: str) -> InputError:
    """Explain a ``^`` between numbers."""

    def wrapped(found: re.Match[str]) -> str:
        power = f"{found[1]}**{found[2]}"
        return power if _in_a_call(formula, found.start()) else f"I({power})"

    spelt = re.sub(r"(?<![\w.])([^\W\d][\w.]*(?:\([^()]*\))?)\s*\^\s*([\d.]+)", wrapped, formula)
    return InputError(
        f"In a formula ^ is Python's exclusive or, not a power. Write {spelt.replace('^', '**')!r}."
    )


def _r_function_error(formula: str, name: str, data: pd.DataFrame) -> InputError | None:
    """Give patsy's spelling of a call of R's function ``name``, if it is one that we know."""
    call = re.search(rf"(?<![\w.]){re.escape(name)}\(", formula)
    if name not in _SPELLINGS or call is None:
        return None
    end = _enclosing(formula, call.end())[1]
    inside = re.sub(r"^(as\.)?factor\((\w+)\)", r"\2", formula[call.end() : end])
    x, _, rest = (part.strip() for part in inside.partition(","))
    level, degree = _QUOTED.search(rest), re.search(r"\d+", rest)
    powers = [x, *(f"I({x}**{k})" for k in range(2, min(int(degree[0]), 9) + 1 if degree else 3))]
    template = _TREND if re.search(r"ordered *= *T", rest) else _SPELLINGS[name]
    listed = re.search(r"(?:^|levels *= *)c\(([^()]*)\)", rest)
    levels, check = f", levels=[{listed[1]}]" if listed else "", ""
    if template == _TREND and not listed:
        levels = f", levels={likely_order(data, x)}"
        check = ", with the levels from lowest to highest"
    spelling = template.format(
        x=x, level=level[0] if level else "'baseline'", powers=" + ".join(powers), levels=levels
    )
    return InputError(f"{formula[call.start() : end + 1]} is R. Here, write {spelling}{check}.")


def _enclosing(text: str, position: int) -> tuple[int, int]:
    """Find the brackets around a position, or the ends of the text."""

    def unmatched(positions: range, closes: str, opens: str, default: int) -> int:
        depth = 0
        for k in positions:
            depth += (text[k] in opens) - (text[k] in closes)
            if depth < 0:
                return k
        return default

    start = unmatched(range(position - 1, -1, -1), "([", ")]", 0)
    return start, unmatched(range(position, len(text)), ")]", "([", len(text))


def _in_a_call(text: str, start: int) -> bool:
    while start > 0:
        start = _enclosing(text, start)[0]
        if re.search(r"\w$", text[:start]):
            return True
    return False


# So few clusters leave a test almost no power, and groups this large afford a coefficient each.
FEW_GROUPS, LARGE_GROUP = 15, 10
# A number with more values than this is no treatment of whole units.
MOST_ARMS = 8
# A grouping with no more levels than this is a covariate, unless each was treated whole.
FEWEST_CLUSTERS = 3
_MEASURED = re.compile(
    r"(?<![a-z])(age|bmi|weight|height|ph|dose|temperature|sex|gender)(?![a-z])", re.IGNORECASE
)


def _random_effects_error(formula: str, terms: dict[str, str], data: pd.DataFrame) -> InputError:
    """Refuse the ``terms``, each given with its grouping, and say what takes the place of each."""
    said = [f"Random effects such as {next(iter(terms)).strip()} are not supported."]
    table = data.rename(columns=str)
    table = table.loc[:, ~table.columns.duplicated(keep=False)].apply(tidy)
    written = [path for grouping in terms.values() for path in _paths(grouping)]
    if not (paths := [path for path in written if set(path) <= set(table)]):
        return InputError(f"{said[0]} {_as_clusters(written[0][:1])}")
    for term in terms:
        formula = formula.replace(term, "")
    named = [k for k in table if re.search(rf"(?<![\w.]){re.escape(k)}(?![\w.])", formula)]
    named.sort(key=formula.index)
    arms = [k for k in named if table[k].dtype.kind == "O" or table[k].nunique() <= MOST_ARMS]
    covariates = [k for k, *rest in paths if not rest and _is_covariate(k, arms, table)]
    if covariates:
        said.append(
            f"Write + {' + '.join(map(quoted, dict.fromkeys(covariates)))} in the formula in its "
            "place, since that is a covariate, and does not say which samples are independent."
        )
    if paths := [path for path in paths if not set(path) <= set(covariates)]:
        said.append(_advice_on_units(paths, arms, table))
    return InputError(" ".join(said))


def _advice_on_units(paths: list[list[str]], arms: list[str], table: pd.DataFrame) -> str:
    """Name the largest units that were treated whole, or failing any, the largest."""

    def is_treated(path: list[str]) -> bool:
        return any(_holds(path, arm, table) for arm in arms)

    # An inner name counts alone only if the data show it to be the outer, as in mouse/cage.
    paths = paths + [[k] for path in paths for k in path if is_treated([k])]
    paths = [list(k) for k in {tuple(_without_spare(path, table)) for path in paths}]
    # A grouping that is itself a term of the formula is an arm, and no replicate of one.
    paths = [path for path in paths if not set(path) <= set(arms)] or paths
    paths.sort(key=lambda path: (_units(path, table).nunique(), path))
    outer, treated = paths[0], next(filter(is_treated, paths), None)
    labels = _units(outer, table).dropna()
    if treated:
        advice = f"{_as_clusters(treated)} These are the largest units that were treated whole."
        if crossed := [k[0] for k in paths if len(k) == 1 and _cross(k, treated, table)]:
            added = " ".join(f"+ C({quoted(name)})" for name in crossed)
            return f"{advice} Each spans several of {examples(crossed)}, so add {added}."
    elif len(outer) == 1 and 0 < labels.nunique() <= min(FEW_GROUPS, len(labels) / LARGE_GROUP):
        advice = (
            f"{outer[0]!r} has only {labels.nunique()} groups. If they are cohorts, centres or "
            f"batches, write the term + C({quoted(outer[0])}), and give the test "
            f"strata={outer[0]!r}. Make them clusters, with the model's argument groups, only if "
            "each was treated as a whole or followed in time."
        )
    else:
        advice = _as_clusters(outer)
    if treated == outer or (arm := _repeating_in(outer, arms, table)) is None:
        return advice
    name = " and ".join(outer)
    return (
        f"The labels of {name!r} repeat in each level of {arm!r}. Are they the same {name}? If "
        f"each {arm} only numbers its own, remove the random terms and pass "
        f"groups={[arm, *outer]!r}. If they are the same: {advice}"
    )


def _as_clusters(path: list[str]) -> str:
    return (
        f"Remove the random terms and pass groups={path if len(path) > 1 else path[0]!r}, which "
        f"makes errors and tests robust to clustering."
    )


def _is_covariate(name: str, arms: list[str], table: pd.DataFrame) -> bool:
    """Say whether a grouping is a property of the samples, such as sex or age, and not a unit."""
    column = table[name].dropna()
    if _MEASURED.search(name) or (column.dtype.kind == "f" and (column % 1).any()):
        return True
    treated = name in arms or any(_holds([name], arm, table) for arm in arms)
    # Few large groups may be centres, which get advice of their own.
    return len(column) / LARGE_GROUP < column.nunique() <= FEWEST_CLUSTERS and not treated


def _paths(grouping: str) -> list[list[str]]:
    """Expand ``a/b`` or ``a:b`` into the groupings ``a`` and ``a:b``, as lists of columns."""
    plain = re.sub(r"""\b(?:C|Q|factor|as\.factor|interaction)\(|[()'"`]""", "", grouping)
    paths = []
    for part in plain.split("+"):
        steps = [[name.strip() for name in re.split("[:,*]", step)] for step in part.split("/")]
        paths += [steps[0][:1], *accumulate(steps)]
    return paths


def _units(path: list[str], table: pd.DataFrame) -> pd.Series:
    return combined([table[name] for name in path])


def _holds(path: list[str], variable: str, table: pd.DataFrame) -> bool:
    """Say whether each unit has several samples, but only one value of a variable that varies."""
    values = table[variable].groupby(_units(path, table).to_numpy(), observed=True)
    alike = values.nunique().max() == 1 < table[variable].nunique() < values.ngroups
    return bool(alike and values.size().max() > 1)


def _cross(first: list[str], second: list[str], table: pd.DataFrame) -> bool:
    """Say whether neither grouping is nested in the other."""
    cells = _units([*dict.fromkeys(first + second)], table).nunique()
    return cells > max(_units(first, table).nunique(), _units(second, table).nunique())


def _without_spare(path: list[str], table: pd.DataFrame) -> list[str]:
    """Reduce a combination to one column, if that has labels of its own for all the units."""
    count = _units(path, table).nunique()
    return next(([name] for name in path if table[name].nunique() == count), path)


def _repeating_in(path: list[str], arms: list[str], table: pd.DataFrame) -> str | None:
    """Name a variable in each of whose levels the units' labels recur, with several samples."""
    for arm in (
        name for name in arms if name not in path and not is_time(name, table[name].unique())
    ):
        sizes = table.groupby([*path, arm], observed=True).size()
        if labels_recur(sizes.to_numpy(), _units(path, table).nunique()):
            return arm
    return None
