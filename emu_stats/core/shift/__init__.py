"""The statistic of the shift test: a ladder of rarefied depths. Start at `statistic`."""
