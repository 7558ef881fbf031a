"""The `motes` command. Each subcommand is a module, which imports what it needs when it runs."""

from __future__ import annotations

import os
import sys
import warnings
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import FilterError
from .compare import compare_file
from .filter import filter_file
from .fit import fit_file
from .forecast import forecast_file
from .localize import localize
from .robot import robot

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command("forecast")(forecast_file)
app.command("compare")(compare_file)
app.command("filter")(filter_file)
app.command("fit")(fit_file)
app.command()(robot)
app.command()(localize)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"motes {__version__}")
        raise typer.Exit


@app.callback()
def _motes(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Estimate hidden states from noisy measurements."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command line. What the user can mend is one line on standard error."""
    warnings.showwarning = _show_warning
    try:
        app(prog_name="motes")
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        named = f"{error.filename}: {error.strerror}" if error.filename else error
        sys.exit(f"error: {named}")
    except (ValueError, TypeError, FilterError, NotImplementedError) as error:
        sys.exit(f"error: {error}")
    except MemoryError as error:
        sys.exit(f"error: {str(error) or 'there is not enough memory'}")
    except Exception as error:
        if os.environ.get("MOTES_TRACEBACK") == "1":
            raise
        sys.exit(f"error: {type(error).__name__}: {error} (MOTES_TRACEBACK=1 shows where)")
