"""Files in, DataFrames out."""
