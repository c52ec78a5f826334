"""The verdict on a reconstructed field, its estimated error and its resolution."""
