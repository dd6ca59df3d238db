"""The command line: a file or a folder for each subcommand. Parse, call, print."""
