"""Where a scan's frames are kept: in memory, in a scratch file, or on the workers of a cluster."""
