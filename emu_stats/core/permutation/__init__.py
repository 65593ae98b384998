"""The permutation test: one null fit for all taxa, judged by relabelling. Start at `sequential`."""
