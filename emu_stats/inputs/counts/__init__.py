"""Tables of counts: their cells, their scale, and their sums to a rank."""
