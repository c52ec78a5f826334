"""Reads and writes every file format. No other package depends on the details of one."""
