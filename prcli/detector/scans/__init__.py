"""A scan's frames, which are too many to be held as intensities."""
