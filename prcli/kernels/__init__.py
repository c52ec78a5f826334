"""FFT plans, tiles, threads and compiled loops."""
