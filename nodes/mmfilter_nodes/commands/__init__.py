"""The `mmfilter` command, with a file for each subcommand."""
