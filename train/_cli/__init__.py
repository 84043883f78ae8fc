"""The `lb-gym` command. Nothing heavy is imported until the flags have been read."""

import io
import sys
import warnings
from collections.abc import Sequence

import tyro

import lb_gym
from lb_gym._checks import InputError, one_of
from lb_gym._text import printable
from lb_gym.train._cli.flags import COMMANDS


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(f"lb-gym {lb_gym.__version__}" if name == "--version" else _overview())
        return 0
    try:
        flags = tyro.cli(
            COMMANDS[one_of("command", name, COMMANDS)],
            prog=f"lb-gym {name}",
            args=rest,
            config=(tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone),
        )
        from lb_gym.train._cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            status: int | None = getattr(commands, name)(flags)
    except BrokenPipeError:
        return 141
    except (InputError, OSError) as error:
        _say(f"Error: {error}")
        return 2
    except KeyboardInterrupt:
        hints = {"train": " Add --resume to go on.", "sweep": " Run it again to go on."}
        _say(f"Interrupted.{hints.get(name, '')}")
        return 130
    return status or 0


def _overview() -> str:
    lines = [f"  {name:<11}{flags.__doc__}" for name, flags in COMMANDS.items()]
    return "\n".join(
        [
            "usage: lb-gym COMMAND [FLAGS]\n",
            "Utility-maximizing load balancing: bounds, policies and learning.\n",
            *lines,
            "\nlb-gym COMMAND --help lists the flags of a command.",
        ]
    )


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)
