"""The `lb-gym` command. Nothing heavy is imported until the flags have been read."""

import io
import sys
import warnings
from collections.abc import Sequence

import lb_gym
from lb_gym._checks import InputError, one_of
from lb_gym._cli.flags import COMMANDS, parse
from lb_gym._cli.terminal import prompt_interrupt, remark


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(f"lb-gym {lb_gym.__version__}" if name == "--version" else _overview())
        return 0
    hints = {"train": " Add --resume to go on.", "sweep": " Run it again to go on."}
    interrupted = f"Interrupted.{hints.get(name, '')}"
    try:
        flags = parse(one_of("command", name, COMMANDS), rest)
        with warnings.catch_warnings(), prompt_interrupt(interrupted):
            warnings.showwarning = lambda message, *_, **__: remark(f"Warning: {message}")
            from lb_gym._cli import commands

            return commands.run(flags)
    except BrokenPipeError:
        return 141
    except (InputError, OSError) as error:
        remark(f"Error: {error}")
        return 2
    except MemoryError:
        remark(
            "Error: There is not enough memory. Try fewer pools, classes, environments or threads."
        )
        return 2
    except KeyboardInterrupt:
        remark(interrupted)
        return 130


def _overview() -> str:
    lines = [
        f"  {name:<11}{str(flags.__doc__).splitlines()[0]}" for name, flags in COMMANDS.items()
    ]
    return "\n".join(
        [
            "usage: lb-gym COMMAND [FLAGS]\n",
            "Utility-maximizing load balancing: bounds, policies and learning.\n",
            "Tasks, such as streams, are sent to pools of servers. A pool's utility is what it",
            "yields with its number of tasks, and a policy chooses the pool for each new task.",
            "The main baselines are JLMU (Join the Largest Marginal Utility, the greedy policy)",
            "and SLTA (Self-Learning Threshold Assignment).\n",
            *lines,
            "\nlb-gym COMMAND --help lists the flags of a command.",
        ]
    )
