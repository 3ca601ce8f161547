"""padgate replay"""

from pathlib import Path
from typing import Annotated

import typer

from edge import schema
from edge.cli.options import SetOption
from edge.engine.settings import Settings, parse_assignments
from edge.gate.events import Trigger
from edge.records.reader import open_record
from edge.records.replay import replay


def register(app: typer.Typer) -> None:
    @app.command("replay")
    def _(
        records: list[Path],
        source: Annotated[str, typer.Option()],
        out: Annotated[Path, typer.Option()],
        assignments: SetOption = None,
    ) -> None:
        """Run recordings through the pipeline and write their trigger tables."""
        values = {"gate.source": source, "gate.armed": True} | parse_assignments(assignments or [])
        settings = schema.changed(Settings(), values)
        out.mkdir(parents=True, exist_ok=True)
        for path in records:
            events = replay(open_record(path), settings.gate, settings.detect)
            rows = [
                f"{t.beat_s:.6f},{t.pulse_s:.6f}\n" for t in events if isinstance(t, Trigger) and not t.reason
            ]
            (out / f"{path.stem}.triggers.csv").write_text("beat_s,pulse_s\n" + "".join(rows))
