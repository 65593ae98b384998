"""Files to tables, and saved fits. Start at `files`."""
