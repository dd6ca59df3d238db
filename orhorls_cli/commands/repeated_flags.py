"""This module warns of a flag that is given several times, since only its last value is used."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..findings import Finding
from .switches import SwitchHelpCommand
from .warning import begin_command, warn


def _occurrences(parameters: Sequence[Any], arguments: list[str]) -> Iterator[tuple[Any, str]]:
    """Yield each option that occurs in `arguments`, with its value as it was typed.

    `parameters` are those of the command, whose parser must already have accepted the `arguments`.
    The value of an on/off flag is its name, such as --no-header.
    """
    options = {}
    for parameter in parameters:
        if parameter.param_type_name == "option":
            options.update(dict.fromkeys([*parameter.opts, *parameter.secondary_opts], parameter))

    remaining = iter(arguments)
    for argument in remaining:
        if argument == "--":
            return
        name, equals_sign, attached_value = argument.partition("=")
        option = options.get(name)
        if option is None:
            continue
        if option.is_flag:
            is_negated = name in option.secondary_opts
            yield option, name if is_negated else option.opts[0]
        elif equals_sign:
            yield option, attached_value
        else:
            yield option, next(remaining, "")


def _message(command: str | None, option: Any, values: list[str]) -> str:
    """Return the warning for an `option` that was given these `values`. It suggests `--sweep` where that applies."""
    from .compare.sweeps import sweepable_fields  # Imported here, so that help does not wait for NumPy.

    flag = option.opts[0]
    message = f"{flag} was given {len(values)} times, and only the last is used: {values[-1]}."
    name = flag.removeprefix("--")
    if command not in ("run", "compare") or name not in sweepable_fields():
        return message
    distinct = ["true", "false"] if option.is_flag else dict.fromkeys(values)
    return message + f" To try each value, use orhorls compare --sweep {name}={','.join(distinct)}."


def _findings(command: SwitchHelpCommand, arguments: list[str]) -> Iterator[Finding]:
    """Yield a warning for each option that takes one value, and has different values in `arguments`."""
    given: dict[Any, list[str]] = {}
    for option, value in _occurrences(command.params, arguments):
        given.setdefault(option, []).append(value)
    for option, values in given.items():
        if not option.multiple and len(set(values)) > 1:
            yield Finding("repeated_flag", _message(command.name, option, values))


class RepeatCheckingCommand(SwitchHelpCommand):
    """A subcommand that warns when the parser drops the earlier values of a flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse `args` as Typer does. Then start the command's list of warnings, and warn of repeated flags."""
        as_typed = list(args)  # The parser empties `args`.
        rest = super().parse_args(ctx, args)
        if not ctx.resilient_parsing:  # Shell completion parses resiliently, and must print no warning.
            begin_command()
            warn(*_findings(self, as_typed))
        return rest
