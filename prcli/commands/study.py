"""Runs a study, and writes its tables and its plot."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.files.output.atomic import staged_files
from prcli.files.output.names import require_not_inputs, require_writable
from prcli.files.output.plain import write_rows
from prcli.files.reading import read_array
from prcli.pictures.curves import write_panels
from prcli.studies.base import Cell, Findings, Run
from prcli.studies.registry import Study
from prcli.watcher import Watcher


def run_study(
    study: Study,
    trials: int,
    seed: int,
    image: str | None,
    folder: Path,
    overwrite: bool,
    watcher: Watcher,
) -> tuple[Findings, Path, Path]:
    """Run a study, and write its CSV file and its plot. Return the findings and both paths."""
    if image and not study.takes_image:
        raise InputError(f"The study {study.name} uses no picture. Leave out --image.")
    table, plot = folder / f"{study.name}.csv", folder / f"{study.name}.png"
    picture, sources = _picture(image) if image else (None, ())
    require_writable([table, plot], overwrite)
    require_not_inputs([table, plot], sources)
    with threadpool_limits(1, "blas"):  # so that times are comparable and results reproducible
        findings = study.load()(Run(trials, seed, picture, watcher))
    with staged_files() as staged:
        write_rows(staged(table), ("table", "case", "column", "value"), _figures(findings))
        write_panels(staged(plot), findings.plots)
    return findings, table, plot


def _picture(spec: str) -> tuple[Array, tuple[Path, ...]]:
    """Read the picture of --image, with a first axis of channels, and return its files too."""
    loaded = read_array(spec, "field")
    channels = loaded.values if loaded.colour else loaded.values[None]
    if channels.ndim != 3:
        raise InputError(f"{loaded.name} is {shape_text(loaded.values.shape)}, not a picture.")
    if not np.isfinite(channels).all() or not all(channel.any() for channel in channels):
        raise InputError(f"{loaded.name} is not finite, or has a channel that is all zero.")
    return channels.astype(np.result_type(channels, float)), loaded.files


def _figures(findings: Findings) -> Iterator[tuple[Cell, ...]]:
    """Yield a row (table, case, column, value) for each number, so that all tables fit one CSV."""
    for table in findings.tables:
        for row in table.rows:
            cells = list(zip(table.header, row, strict=True))
            case = "; ".join(f"{name}={cell}" for name, cell in cells[: table.keys])
            yield from ((table.title, case, name, cell) for name, cell in cells[table.keys :])
