"""Turns stored pixel values into measured intensities: masks, corrections, crop and bins."""
