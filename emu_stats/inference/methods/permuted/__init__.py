"""What the permutation-based tests share: what is exchanged, and the table. Start at `base`."""
