"""Writes the man pages from the commands' own help. Run it with `make man`."""

import re
from pathlib import Path

import click
from click_man.core import generate_man_page

from prcli import __version__
from prcli.cli.main import COMMANDS, cli

FOLDER = Path(__file__).parent


def pages():
    """Return each page's text by its file name."""
    root = click.Context(cli, info_name="prcli")
    commands = {name: cli.get_command(root, name) for name in COMMANDS}
    group = click.Group("prcli", commands, help=cli.help, params=cli.params)
    group.short_help = "phase retrieval, with a verdict"
    contexts = {"prcli.1": click.Context(group, info_name="prcli")}
    for name, command in commands.items():
        contexts[f"prcli-{name}.1"] = click.Context(command, root, name)
    return {name: _page(context) for name, context in contexts.items()}


def _page(context):
    # A date would make the pages differ from day to day.
    text = generate_man_page(context, __version__, date=" ")
    # Click marks a paragraph that must not be wrapped with a backspace.
    text = re.sub(r"\x08\n(.*?)\n(?=\.[A-Z]{2}\b)", ".nf\n\\1\n.fi\n", text, flags=re.DOTALL)
    return text + ".SH SEE ALSO\n\\fBprcli\\fP(1)\n" * (context.parent is not None)


if __name__ == "__main__":
    for old in FOLDER.glob("*.1"):
        old.unlink()
    for name, text in pages().items():
        (FOLDER / name).write_text(text)
