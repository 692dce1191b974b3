"""The entry point, which gathers the commands."""

import sys
from typing import Annotated

import typer

import mcot_cvx
from mcot_cvx.cli.command import Command
from mcot_cvx.cli.demo import demo
from mcot_cvx.cli.ev import app as ev
from mcot_cvx.cli.verify import verify

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command(cls=Command)(demo)
app.command(cls=Command)(verify)
app.add_typer(ev, name="ev")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mcot-cvx {mcot_cvx.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Moment constrained optimal transport for control."""


def main() -> None:
    """Run a command. An error that the user can act on is one message and exit code 2, not a traceback."""
    try:
        app(prog_name="mcot-cvx")
    except (mcot_cvx.McotError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
