"""Users' tables to one checked study. Start at `assembly`."""
