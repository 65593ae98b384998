"""Numbers to words, tables and figures. Start at `account`."""
