"""One small recogniser for each tool's table. `count_tables` tries them in order."""
