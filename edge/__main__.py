"""`python -m edge` is the padgate command."""

from edge.cli.main import main

main()
