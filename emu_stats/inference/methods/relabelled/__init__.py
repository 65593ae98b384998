"""What the shift and permutation tests share: their exchange, their table and their account."""
