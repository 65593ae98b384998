"""Words to contrast matrices, and the reference that each contrast is measured against."""
