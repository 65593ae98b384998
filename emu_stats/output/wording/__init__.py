"""What is said about a table of results, in any format."""
