"""One module per command, named like it, with a `command` function."""
