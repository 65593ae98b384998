"""One reportable seed from any source of randomness."""

from typing import Any

import numpy as np

from ..exceptions import InputError


def seed_from(rng: Any) -> int:
    """Return a whole number as it is, and draw one from a generator or from None."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a whole number from 0 up, a NumPy Generator or None, not {rng!r}."
        ) from error
    return int(rng if isinstance(rng, int | np.integer) else generator.integers(2**32))
