"""The command line. Each command imports what it needs when it runs, so that `--help` is quick."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

from countlab.cli import fit, init, models, simulate, study
from countlab.errors import CountlabWarning, InputError
from countlab.study.processes import collect_garbage_rarely
from countlab.version import VERSION

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command(cls=study.PassingOn)(study.run)
for _command in (study.plan, study.replay, fit.fit, simulate.simulate, init.init, models.models):
    app.command()(_command)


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
    """Fit Bayesian hierarchical count models, and run simulation studies of them."""


def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake exits with 2, a fault of the system with 1, and Ctrl-C with 130."""
    collect_garbage_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label that the terminal cannot show is no fault
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        warnings.simplefilter("default", CountlabWarning)
        try:
            app(arguments, prog_name="countlab")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except (OSError, MemoryError) as error:
            print(f"Error: {str(error) or 'out of memory.'}", file=sys.stderr)
            sys.exit(1)
