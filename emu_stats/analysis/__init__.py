"""Several comparisons, variables and replicates, each put to a test. Start at `running`."""
