"""Warning of a flag that is given several times, though only its last value is used."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..findings import Finding
from .switches import Command
from .warning import begin_command, warn


def _occurrences(parameters: Sequence[Any], arguments: list[str]) -> Iterator[tuple[Any, str]]:
    """Each option in the valid `arguments`, with its value. The value of a switch is its name, such as --no-header."""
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
            yield option, name if name in option.secondary_opts else option.opts[0]
        else:
            yield option, attached_value if equals_sign else next(remaining, "")


def _message(command: str | None, option: Any, values: list[str]) -> str:
    from .compare.sweeps import sweepable_fields  # loads NumPy, which help should not wait for

    flag = option.opts[0]
    message = f"{flag} was given {len(values)} times, and only the last is used: {values[-1]}."
    name = flag.removeprefix("--")
    if command not in ("run", "compare") or name not in sweepable_fields():
        return message
    distinct = ["true", "false"] if option.is_flag else dict.fromkeys(values)
    return message + f" To try each value, use orhorls compare --sweep {name}={','.join(distinct)}."


def _findings(command: Command, arguments: list[str]) -> Iterator[Finding]:
    given: dict[Any, list[str]] = {}
    for option, value in _occurrences(command.params, arguments):
        given.setdefault(option, []).append(value)
    for option, values in given.items():
        if not option.multiple and len(set(values)) > 1:
            yield Finding("repeated_flag", _message(command.name, option, values))


class RepeatCheckingCommand(Command):
    """A subcommand that warns when the parser drops the earlier values of a flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        as_typed = list(args)  # the parser empties the list
        rest = super().parse_args(ctx, args)
        if not ctx.resilient_parsing:  # which is shell completion
            begin_command()
            warn(*_findings(self, as_typed))
        return rest
