"""From stored pixels to measured intensities."""
