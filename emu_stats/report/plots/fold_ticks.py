"""Ticks at round fold changes, on an axis of their logs. Importing this needs matplotlib."""

import numpy as np
from matplotlib import ticker


class FoldLocator(ticker.Locator):
    """Places the ticks. It stands at the top of a module, so that figures can be pickled."""

    def __call__(self) -> list[float]:
        """Return the ticks within the axis."""
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        return _fold_ticks(low, high).tolist()


def _fold_ticks(low: float, high: float) -> np.ndarray:
    decades = (high - low) / np.log(10)
    if decades < 0.9:
        locator = ticker.MaxNLocator(5)
        folds = np.array(locator.tick_values(np.exp(max(low, -700)), np.exp(min(high, 700))))
        return np.log(folds[folds > 0])
    stride = np.ceil(decades / 6)
    powers = np.arange(np.floor(low / np.log(10) / stride), high / np.log(10) / stride + 1) * stride
    steps = [1, 2, 5] if decades < 2 else [1, 3] if decades < 3.2 else [1]
    return np.add.outer(powers * np.log(10), np.log(steps)).ravel()


def fold_label(log_value: float, _: int) -> str:
    """Write the fold change at a tick."""
    return f"{np.exp(log_value):.6g}" if abs(log_value) < 10 else f"1e{log_value / np.log(10):.0f}"
