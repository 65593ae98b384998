"""Habits from R that a Python formula would misread, each with its translation."""

import re

import pandas as pd

from ...exceptions import InputError
from .random_effects import random_effects_error

_QUOTED = re.compile(r"""(['"]).*?\1""")
_COVARIANCES = ("ar1", "cs", "diag", "ou", "toep", "us")
_FACTOR, _TREND = "C({x}{levels})", "C({x}, Poly{levels})"
# Words that have an order, which the alphabet would scramble.
_STAGES = [
    "none",
    "never",
    "healthy",
    "control",
    "baseline",
    "pre",
    "before",
    "early",
    "young",
    "small",
    "low",
    "mild",
    "during",
    "mid",
    "middle",
    "medium",
    "intermediate",
    "moderate",
    "former",
    "post",
    "after",
    "late",
    "old",
    "large",
    "high",
    "severe",
    "current",
]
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
        raise random_effects_error(formula, terms, data)
    if re.search(r"(?<![\w.])Surv\(", text):
        raise InputError(
            "Surv() is not supported: the counts are the outcome here, and there is no model of "
            "survival. Compare those with and without the event by a fixed time, leaving out "
            "whoever was censored before it, or use a package for survival analysis."
        )
    if re.search(r"\^\s*[\d.+-]|\^\s*\([\d\s./+*-]+\)", text):
        raise caret_error(formula)


def caret_error(formula: str) -> InputError:
    """Explain a ``^`` between numbers."""
    return InputError(
        f"In a formula ^ is Python's exclusive or, not a power. Write **: "
        f"{formula.replace('^', '**')!r}."
    )


def r_function_error(formula: str, name: str, data: pd.DataFrame) -> InputError | None:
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
        levels, check = (
            f", levels={_likely_order(data, x)}",
            ", with the levels from lowest to highest",
        )
    spelling = template.format(
        x=x, level=level[0] if level else "'baseline'", powers=" + ".join(powers), levels=levels
    )
    return InputError(f"{formula[call.start() : end + 1]} is R. Here, write {spelling}{check}.")


def _likely_order(data: pd.DataFrame, name: str) -> str:
    if list(data.columns).count(name) != 1 or (column := data[name].dropna()).nunique() > 12:
        return "[...]"
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return str(column.cat.remove_unused_categories().cat.categories.tolist())

    def place(level: object) -> tuple[int, float, str]:
        word, digits = str(level).lower(), re.search(r"\d+(\.\d+)?", str(level))
        number = level if isinstance(level, int | float) else float(digits[0]) if digits else 0
        return _STAGES.index(word) if word in _STAGES else len(_STAGES), number, word

    return str(sorted(column.astype(object).unique().tolist(), key=place))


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
