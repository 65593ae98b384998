"""Permutations, and the p-values and intervals that they give any statistic. Start at `table`."""
