"""Published experiments, rerun."""
