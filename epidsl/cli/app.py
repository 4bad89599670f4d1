"""The list of commands."""

from __future__ import annotations

from typing import Annotated

import typer

import epidsl
from epidsl.cli import analyses, files
from epidsl.cli.running import analysis_command

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"epidsl {epidsl.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Epidemic models, vaccination games and optimal control from one .epi file.

    Start with `epidsl examples`, then `epidsl solve rabies_game`.
    """


for _analysis in analyses.COMMANDS:
    app.command(context_settings={"ignore_unknown_options": _analysis is analyses.bifurcation})(
        analysis_command(_analysis)
    )
for _name, _command in files.COMMANDS.items():
    app.command(_name)(_command)
