"""The job of a ptychographic scan, whose probe is fitted along with the field."""
