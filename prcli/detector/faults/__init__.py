"""Finds saturation, beamstops and hot spots from the pixel values, where no file declares them."""
