"""Phase retrieval: recover a complex field from measured intensities."""

__version__ = "0.1.0"
