"""The Python expressions inside a formula, and how its factors are evaluated."""

import ast
import re
import unicodedata
from collections.abc import Callable, Mapping
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

_STATEFUL = ("bs", "cr", "cc", "te", "center", "standardize", "scale")


def _nodes(code: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        return []


def variables_in(code: str) -> list[str]:
    """List the names that an expression reads, without evaluating it."""
    nodes = _nodes(code)
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]
    for call in calls:
        if getattr(call.func, "id", "") == "Q" and call.args:
            names += [str(arg.value) for arg in call.args if isinstance(arg, ast.Constant)]
    return list(dict.fromkeys(names))


def functions_in(code: str) -> set[str]:
    """Return the names that an expression calls."""
    return {call.func.id for call in calls_in(code) if isinstance(call.func, ast.Name)}


def as_python_reads(name: str) -> str:
    """Spell a name as Python does, which turns a micro sign into a Greek mu, for example."""
    return unicodedata.normalize("NFKC", name)


def quoted(name: str) -> str:
    """Write a column's name as a formula must."""
    plain = name.isidentifier() and not iskeyword(name) and as_python_reads(name) == name
    return name if plain else f"Q({name!r})"


def is_bare(code: str) -> bool:
    """Say whether an expression is one variable, perhaps quoted."""
    bare = code.isidentifier() or re.fullmatch(r"""Q\((['"]).*\1\)""", code)
    return bool(bare) and len(variables_in(code)) == 1


def xor_operands(code: str) -> list[str]:
    """List the names that stand beside a ``^``."""
    xors = [n for n in _nodes(code) if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
    return [side.id for n in xors for side in (n.left, n.right) if isinstance(side, ast.Name)]


def calls_in(code: str) -> list[ast.Call]:
    """List an expression's calls, the outermost first."""
    return [node for node in _nodes(code) if isinstance(node, ast.Call)]


def learnt_from(code: str) -> list[str]:
    """List the arguments from which a spline or a scaling learns."""
    calls = [call for call in calls_in(code) if getattr(call.func, "id", "") in _STATEFUL]
    return [ast.unparse(call.args[0]) for call in calls if call.args]


def with_constants(code: str, value_of: Callable[[str], Any], constants: dict[str, Any]) -> str:
    """Move each call that sums the samples up, as ``x.mean()`` does, to the ``constants``."""

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if not np.isscalar(value := value_of(ast.unparse(node))):
                return self.generic_visit(node)
            constants[name := f"_constant_{len(constants)}"] = value
            return ast.Name(name)

    return ast.unparse(Freezer().visit(ast.parse(code.strip(), mode="eval")))


class FormulaFactor(patsy.EvalFactor):
    """A factor whose ``levels``, if they are given, have the baseline first."""

    def __init__(self, code: str, origin: Any = None, levels: list[Any] | None = None) -> None:
        super().__init__(code, origin)
        self.levels, self._functions = levels, functions_in(code)
        grows = re.search(r"\*|power|square|prod|multiply|\.pow\(", code)
        # Levels keep their spelling, and these operators and indexing need integers.
        self._in_floats = grows and not re.search(r"^C\(|[&|^~\[]|<<|>>|\bstr\b", code)

    def memorize_chunk(self, state: Any, which_pass: int, data: Mapping[str, Any]) -> None:
        """Let a spline or a scaling learn."""
        super().memorize_chunk(state, which_pass, self._visible(data))

    def eval(self, memorize_state: Any, data: Mapping[str, Any]) -> Any:
        """Return the factor's values."""
        values = super().eval(memorize_state, self._visible(data))
        if self.levels is None:
            return values
        return patsy.builtins.C(np.asarray(unboxed(values), dtype=object), levels=self.levels)

    def _visible(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Leave out a column that would hide a function, as one called C would in ``C(x)``."""
        visible = {name: v for name, v in data.items() if name not in self._functions}
        if not self._in_floats:
            return visible
        return {
            name: v.astype(float) if isinstance(v, pd.Series) and v.dtype.kind in "iu" else v
            for name, v in visible.items()
        }


def unboxed(values: Any) -> Any:
    """Return what ``C()`` was given, or else the values themselves."""
    return values.data if hasattr(values, "contrast") else values


def levels_of(values: Any) -> list[Any] | None:
    """List the levels of a factor's values in patsy's order, or return None if they are numbers."""
    data = unboxed(values)
    if np.ndim(data) != 1:
        return None
    column = pd.Series(data)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    if data is values and column.dtype.kind in "iuf":
        return None
    return sorted(set(column.dropna().tolist()))


def level_text(level: object) -> str:
    """Write a level as a user would type it."""
    return f"{level:.15g}" if isinstance(level, float) else str(level)
