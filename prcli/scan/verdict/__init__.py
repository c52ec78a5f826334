"""The verdict on a scan, and how two of its fields are compared."""
