"""The permutation test, whose statistic is the ratio of means. Start at `test`."""
