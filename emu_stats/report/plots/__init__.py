"""Figures. Only this folder uses matplotlib, and only when called."""
