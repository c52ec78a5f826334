"""The road from files to files: read, clean, build the operator, solve, judge, write."""
