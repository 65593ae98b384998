"""One small recogniser for each tool's table. `grid_tables` tries them in order."""
