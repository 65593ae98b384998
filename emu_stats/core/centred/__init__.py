"""What the relabelled statistics share: reads, depths, and each taxon's centred score."""
