"""What the permutation-based statistics share: reads, depth caps, the reference and the scores."""
