"""The entry point: finds the command, and turns faults into messages and exit codes."""

import gc
import importlib
import os
import signal
import sys
from typing import NoReturn

import click

from prcli import __version__
from prcli.cli import console, streams
from prcli.commands.signals import STOPPING
from prcli.commands.supervisor import exit_like_child, supervise
from prcli.errors import InputError, Interrupted, unforeseen
from prcli.files.crash_guard import Ending

COMMANDS = {
    "reconstruct": "Recover a field from intensities.",
    "batch": "Reconstruct many scans, here or on a cluster.",
    "simulate": "Write a simulated measurement and its truth.",
    "sweep": "Find how many masks and photons an experiment needs.",
    "compare": "Measure a result's error against the truth.",
    "inspect": "Show what would be read from a file, and why.",
    "report": "Show a result as one HTML page or one figure.",
    "methods": "List the methods, or one method's settings.",
    "study": "Rerun a published experiment.",
}


class Commands(click.Group):
    """Loads a command's file only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"prcli.cli.{cmd_name}").command
        command.short_help = COMMANDS[cmd_name]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group("prcli", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="prcli")
def cli() -> None:
    """Recover a complex field from measured intensities, and say whether it worked.

    Exit codes: 0 done; 1 a fault of the machine or of prcli; 2 bad options or input; 3 the field
    does not fit the data; 128 plus a signal's number, interrupted.
    """


def run(arguments: list[str]) -> int:
    """Run one command line and return its exit code."""
    try:
        with cli.make_context("prcli", list(arguments) or ["--help"], obj=arguments) as context:
            cli.invoke(context)
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.ClickException as error:
        return _fail(error.format_message(), 2, arguments)
    except InputError as error:
        return _fail(str(error), 2, arguments)
    except MemoryError:
        return _fail(f"Out of memory. {_less_memory(arguments)}", 1, arguments)
    except OSError as error:
        return _fail(str(error), 1, arguments)
    except Interrupted as error:
        return _fail(str(error), 128 + error.signal, arguments)
    except (KeyboardInterrupt, click.Abort):
        return _fail("Interrupted.", 130, arguments)
    except Exception as error:
        return _fail(unforeseen(error), 1, arguments)
    return 0


def _fail(message: str, code: int, arguments: list[str]) -> int:
    console.note(f"Error: {message}")
    if "--json" in arguments:
        console.print_json({"error": message, "exit_code": code})
    return code


def _less_memory(arguments: list[str]) -> str:
    """Advise only options that the command has."""
    if arguments[:1] in (["reconstruct"], ["batch"]):
        return "Try --crop, --bin or fewer --frames."
    if arguments[:1] in (["simulate"], ["sweep"]):
        return "Try a smaller --shape or --count."
    return "Try a machine with more."


def _explain(ending: Ending, arguments: list[str]) -> int:
    """Speak for a child that could not, and return the command's exit code."""
    if ending.damage:
        return _fail(str(ending.damage), 2, arguments)
    if ending.crashed:
        hint = f" The last file that it read was {ending.file}." if ending.file else ""
        cause = f"prcli crashed ({signal.strsignal(-ending.code)}).{hint}"
        _fail(cause, 128 - ending.code, arguments)
    elif ending.code == -signal.SIGKILL:
        cause = f"prcli was killed, perhaps for lack of memory. {_less_memory(arguments)}"
        _fail(cause, 128 - ending.code, arguments)
    return ending.code


def main() -> NoReturn:
    # Importing Numba makes a great many lasting objects. Searching them for cycles, during the
    # imports and again at exit, would take longer than a small reconstruction does.
    gc.set_threshold(200_000)
    if "_PRCLI_COMPLETE" in os.environ:  # a shell asks what may follow
        cli.main(prog_name="prcli")
    streams.make_tolerant()
    arguments = sys.argv[1:]
    if ending := supervise():
        exit_like_child(_explain(ending, arguments))
    code = run(arguments)
    for number in STOPPING:  # there is nothing left to stop
        signal.signal(number, signal.SIG_IGN)
    if fault := streams.output_fault():
        cause = f"Standard output could not be written ({fault.strerror})."
        code = _fail(f"{cause} The files that prcli wrote are whole.", code or 1, [])
    gc.freeze()
    sys.exit(code)
