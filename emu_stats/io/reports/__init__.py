"""One report for each sample, as profilers write them. `formats` parses, and `merging` joins."""
