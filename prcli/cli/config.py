"""--config FILE.toml, which supplies options by their long names. The command line overrides it."""

from pathlib import Path
from typing import Any

import click

from prcli.errors import InputError
from prcli.files.formats.text.lines import marked_encoding

# Options whose values never name a file, so that their letter case does not matter.
_CASE_INSENSITIVE = ("method", "orientation", "set", "crop", "bin", "shape", "center")


def _apply(context: click.Context, own: click.Parameter, path: Path | None) -> None:
    """Read the configuration file, check its values, and make them the command's defaults."""
    if path is None:
        return
    options = {
        _key(flag): option
        for option in context.command.params
        if isinstance(option, click.Option) and option is not own
        for flag in option.opts
        if flag.startswith("--")
    }
    defaults: dict[str, Any] = {}
    for key, value in _read(path).items():
        option = options.get(_key(key))
        if option is None or option.name is None:
            raise _unknown_key_error(path, key, value, list(options))
        if option.name in defaults:
            raise InputError(f"{path} sets {_key(key)} twice. Remove one of the lines.")
        try:
            defaults[option.name] = _as_typed(option, value)
            option.type_cast_value(context, defaults[option.name])
        except click.BadParameter as error:
            raise InputError(f"{path} has a bad value for {key}: {error.message}") from error
    context.default_map = {**(context.default_map or {}), **defaults}


def _read(path: Path) -> dict[str, Any]:
    """Parse a TOML file, whatever its byte-order mark and line endings, or raise InputError."""
    import tomllib

    try:
        content = path.read_bytes()
        encoding = marked_encoding(content)
        return tomllib.loads(content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check --config.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path} is not UTF-8 text (line {line}). Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.\nWrite one option a line, with text in straight "
            "quotes, as in: masks = 'C:\\data\\masks.h5'"
        ) from error


def _key(name: str) -> str:
    """Normalise an option's name, so that `--Bad_Pixels` and `bad-pixels` are the same key."""
    return name.strip().lstrip("-").replace("_", "-").lower()


def _as_typed(option: click.Option, value: Any) -> Any:
    """Convert a TOML value to the text of the command line, so that the option's checks apply."""
    if option.multiple:
        if isinstance(value, dict):
            value = [f"{name}={_text(item)}" for name, item in value.items()]
        texts = [_text(item) for item in (value if isinstance(value, list) else [value])]
        return [text.lower() for text in texts] if option.name in _CASE_INSENSITIVE else texts
    if isinstance(value, dict) or (isinstance(value, bool) and not option.is_flag):
        raise click.BadParameter(f"it takes a value, not {_text(value)}.")
    if option.is_flag:
        return click.BOOL.convert(_text(value), None, None)
    text = _text(value)
    word = text.strip().lower()
    # The case of a file's name matters. That of a word which the option offers does not.
    is_offered = word in (option.metavar or "").split("|")
    is_word = isinstance(option.type, click.Choice) or option.name in _CASE_INSENSITIVE
    return word if is_offered or is_word else text


def _text(value: Any) -> str:
    """Format a TOML value as command-line text, with commas between a list's items."""
    if isinstance(value, list):
        return ",".join(map(_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _unknown_key_error(path: Path, key: str, value: Any, known: list[str]) -> InputError:
    """Return the error for a key that is no option, with the nearest option as a hint."""
    import difflib

    if close := difflib.get_close_matches(_key(key), known, n=1):
        remedy = f"Did you mean {close[0]}?"
    else:
        remedy = "Keys are the long options that --help lists."
    if isinstance(value, dict):
        remedy = f"Options go at the top of the file, with no [{key}] line above them."
    return InputError(f"{path} has an unknown key, {key}. {remedy}")


config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    metavar="FILE.toml",
    is_eager=True,
    expose_value=False,
    callback=_apply,
    help="Read options from this TOML file, under their long names. Options on the command line"
    " override it.",
)
