"""The padgate command, whose modules hold the flags and the printing of its subcommands."""
