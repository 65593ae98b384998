"""Tables and sentences for people to read."""
