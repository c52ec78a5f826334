"""Whether a field is right, and how far from right it may be."""
