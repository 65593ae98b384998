"""Files in, DataFrames out, with one small module for each tool's layout."""
