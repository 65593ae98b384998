"""Users' tables in, checked arrays out."""
