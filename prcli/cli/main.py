"""The entry point, which finds the command and turns exceptions into messages and exit codes."""

import atexit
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
    "reconstruct": "Recover a complex field from measured intensities.",
    "batch": "Reconstruct many data sets, here or on a cluster.",
    "simulate": "Write a simulated measurement and its true field.",
    "sweep": "Find how many masks and photons an experiment needs.",
    "compare": "Measure a result's error against the true field.",
    "inspect": "Show what prcli would read from a file.",
    "report": "Show a result as one HTML page or one figure.",
    "methods": "List the methods, or one method's settings.",
    "study": "Rerun a numerical experiment from a paper.",
}


class Commands(click.Group):
    """A command group that imports a command's module only on use, so that --help is quick."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the commands' names, in the order of --help."""
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Import the named command's module and return its command, or None if there is none."""
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"prcli.cli.{cmd_name}").command
        command.short_help = COMMANDS[cmd_name]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands with their summaries, without importing any of them."""
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group("prcli", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="prcli")
def cli() -> None:
    """Recover a complex field from measured intensities, and say whether to trust it.

    With your own data, run inspect, then reconstruct, then report. Each command has its own --help.

    The exit code is 0 on success, 1 for a fault of the machine or of prcli, 2 for bad options or
    input, 3 if the field does not fit the data, and 128 plus the signal's number after an
    interruption.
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
        return _fail(f"Out of memory. {_memory_advice(arguments)}", 1, arguments)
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
    """Print an error on standard error, and as JSON too with --json, and return `code`."""
    console.note(f"Error: {message}")
    if "--json" in arguments:
        console.print_json({"error": message, "exit_code": code})
    return code


def _memory_advice(arguments: list[str]) -> str:
    """Return advice on how to use less memory, naming only options that the command has."""
    if arguments[:1] in (["reconstruct"], ["batch"]):
        return "Try --crop, --bin or fewer --frames."
    if arguments[:1] in (["simulate"], ["sweep"]):
        return "Try a smaller --shape or --count."
    return "Try a machine with more memory."


def _explain_ending(ending: Ending, arguments: list[str]) -> int:
    """Print why the child process died, if it crashed or was killed, and return the exit code."""
    if ending.damage:
        return _fail(str(ending.damage), 2, arguments)
    if ending.crashed:
        hint = f" The last file that it read was {ending.file}." if ending.file else ""
        cause = f"prcli crashed ({signal.strsignal(-ending.code)}).{hint}"
        _fail(cause, 128 - ending.code, arguments)
    elif ending.code == -signal.SIGKILL:
        cause = f"prcli was killed, perhaps for lack of memory. {_memory_advice(arguments)}"
        _fail(cause, 128 - ending.code, arguments)
    return ending.code


def main() -> NoReturn:
    """Run the command line in a supervised child process, and exit with its code."""
    # The imports create a great many long-lived objects. Letting the garbage collector search them
    # for cycles would take longer than a small reconstruction does.
    gc.set_threshold(200_000)
    if "_PRCLI_COMPLETE" in os.environ:  # a shell is asking for tab completions
        cli.main(prog_name="prcli")
    streams.make_tolerant()
    arguments = sys.argv[1:]
    if ending := supervise():
        exit_like_child(_explain_ending(ending, arguments))
    codes: list[int] = []
    atexit.register(_skip_teardown, codes)  # before the libraries' handlers, so it runs after them
    code = run(arguments)
    for number in STOPPING:  # there is nothing left to stop
        signal.signal(number, signal.SIG_IGN)
    if fault := streams.output_fault():
        cause = f"Standard output could not be written ({fault.strerror})."
        code = _fail(f"{cause} The files that prcli wrote are complete.", code or 1, [])
    codes.append(code)
    sys.exit(code)


def _skip_teardown(codes: list[int]) -> None:
    """Exit at once with the command's code, if it has one, without freeing every object first."""
    for code in codes:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
