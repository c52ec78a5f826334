"""Methods that lift the field x to the matrix x xᴴ, of which intensities are linear functions."""
