"""The padgate command, one thin module a subcommand."""
