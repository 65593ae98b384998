"""The robust score test: null fits, the statistic and its inversion. Start at `test`."""
