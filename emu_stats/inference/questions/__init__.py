"""What is asked of a fit: hypotheses, conditions and constraints, and the estimand they give."""
