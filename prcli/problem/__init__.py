"""The problem to solve: data, constraints, regularisers, noise and calibration terms."""
