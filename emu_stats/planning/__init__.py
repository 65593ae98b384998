"""Study planning: simulated studies, pilots and power."""
