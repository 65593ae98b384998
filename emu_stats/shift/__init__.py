"""The shift test, of whether a taxon is higher in the typical sample. Start at `test`."""
