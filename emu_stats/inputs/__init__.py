"""Users' tables in, one checked study out."""
