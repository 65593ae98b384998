"""Lineages, tables of ranks, and the names that they give taxa."""
