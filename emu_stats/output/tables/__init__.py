"""Summaries and sentences, as text, HTML, LaTeX and CSV."""
