"""The `mmfilter` command, with a file for each subcommand.

`mmfilter --help` imports all of these files, so each command imports the code that does its work inside its function.
"""
