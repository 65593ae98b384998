"""What the machine provides: workers, memory and atomic writes."""
