"""Questions put to a fit: hypotheses, constraints, one module for each test, and diagnostics."""
