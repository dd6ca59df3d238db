"""This module keeps the help from showing a value after a switch (a flag that takes none), such as --help."""

from typing import Any

from typer.core import TyperCommand, TyperGroup


def _hide_switch_values(parameters: list[Any]) -> list[Any]:
    """Keep the help from showing a value after each switch among a command's `parameters`, and return that list.

    A switch is a flag that takes no value. Its `metavar`, the placeholder for a value, is set to a space in place.
    """
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = " "
    return parameters


class SwitchHelpCommand(TyperCommand):
    """A subcommand whose help shows no placeholder for a value after flags that take none."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_switch_values(super().get_params(ctx))


class SwitchHelpGroup(TyperGroup):
    """A group of subcommands whose help shows no placeholder for a value after flags that take none."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_switch_values(super().get_params(ctx))
