"""The list of commands. Each imports what it needs when it runs, so that `--help` is quick."""

from typing import Annotated

import typer

from countlab.cli import archive, fit, init, models, simulate, study
from countlab.version import VERSION

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command(cls=study.PassingOn)(study.run)
for _command in (study.plan, study.replay, fit.fit, fit.compare, simulate.simulate, init.init, models.models):
    app.command()(_command)
app.command()(archive.archive)
app.command()(archive.verify)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"countlab {VERSION}")
        raise typer.Exit


@app.callback()
def countlab(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Run simulation studies of count models, find sample sizes, and fit your own data."""
