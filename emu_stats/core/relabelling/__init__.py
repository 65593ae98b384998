"""Labellings, and the p-values that they give any statistic. Start at `sequential`."""
