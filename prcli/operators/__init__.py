"""The linear operators A that map a field to the waves at the detector, one in each file."""
