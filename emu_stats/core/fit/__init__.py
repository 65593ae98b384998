"""The penalized fit of the full model, and its solvers. Start at `full_model`."""
