"""One call over the readers, the model and the pooled shift test. Start at `abundance`."""
