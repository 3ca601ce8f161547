"""padgate calibrate"""

import typer

from edge.cli.calibrate import manage, measure


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True, help="Measure the delays of the box and of a patient, and apply them."
    )
    for command in (measure.delay, measure.loopback, measure.tube, measure.response, manage.budget):
        group.command()(command)
    group.command("list")(manage.list_results)
    for other in (manage.compare, manage.apply, manage.rollback):
        group.command()(other)
    app.add_typer(group, name="calibrate")
