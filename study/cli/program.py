"""The `fbr` command. Exit codes: 0 done, 1 the work failed, 2 bad input, 130 interrupted."""

import io
import sys
import warnings
from typing import Annotated

import typer

from fbr_core.basics.errors import InputError, SolverError
from fbr_core.basics.memory import is_lack_of_memory
from study.cli import answers, books, market, models, schema, studies, trying
from study.cli.arguments import hide_secrets, warn_of_repeats
from study.cli.terminal import say, speak_for_other_rooms
from study.execution.environment import code_version

app = typer.Typer(
    help="When to stop: investment, retirement, and any stopping problem that you write as formulas.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    answers.solve,
    answers.plot,
    answers.simulate,
    books.calibrate,
    market.market,
    models.train,
    models.check,
    studies.search,
    studies.report,
    studies.ui,
    trying.problems,
    schema.schema,
):
    app.command()(command)
app.command("try")(trying.try_method)
app.add_typer(trying.new, name="new")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fbr-dgm {code_version()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    owns_process = arguments is None
    if arguments is None:
        hide_secrets()
        arguments = sys.argv[1:]
    speak_for_other_rooms()
    warn_of_repeats(typer.main.get_command(app), arguments)
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a character of some name.
    try:
        app(arguments, prog_name="fbr", obj={"owns_process": owns_process})
    except (InputError, SolverError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except (MemoryError, RuntimeError) as error:
        if not is_lack_of_memory(error):
            raise
        say("error: there is not enough memory for this. Close other programs, or use a smaller file, grid or network.")
        sys.exit(1)
    except OSError as error:
        say(
            f"error: {error.strerror or error}{f': {error.filename}' if error.filename else ''}. Finished work is kept."
        )
        sys.exit(1)
