"""Plans for one far-field pattern: finding its support, and comparing many random starts."""
