"""One method per file, the driver that steps them, and the default plan."""
