"""The kinds of test, by the names that users give them."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from ..exceptions import require_choice
from .permutation import PermutationTest
from .score import ScoreTest
from .testing import Test
from .wald import WaldTest

TESTS: dict[str, Callable[..., Test]] = {
    "score": ScoreTest,
    "permutation": PermutationTest,
    "wald": WaldTest,
}


def make_test(method: str, **options: Any) -> Test:
    """Return the named test, with those of the options that it takes."""
    require_choice("method", method, TESTS)
    kind: Any = TESTS[method]
    return kind(**{each.name: options[each.name] for each in fields(kind) if each.name in options})
