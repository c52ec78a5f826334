"""The methods that fit a scan's field, probe, positions, exposures and background."""
