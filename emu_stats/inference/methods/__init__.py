"""One module for each test, with what they share. Start at `running`."""
