"""One file per command. Only this package prints or exits."""
