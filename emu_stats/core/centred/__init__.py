"""What the relabelled statistics share: a score for each taxon, less that of the centre."""
