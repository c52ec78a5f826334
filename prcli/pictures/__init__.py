"""The preview and the report."""
