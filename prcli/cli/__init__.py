"""The command line, with one file for each command. Only this package prints or exits."""
