"""The statistic of the permutation test: the ratio of means. Start at `statistic`."""
