"""Writes plain HDF5 files of one array."""

from pathlib import Path

import h5py

from prcli.arrays import Array


def write_dataset(path: Path, name: str, values: Array, colour: bool = False) -> None:
    """`colour` marks a first axis of three channels. Arrays of few distinct values are packed."""
    packed = len(set(values.flat[:256])) <= 16 and values.size < 1 << 20
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        dataset = file.create_dataset(name, data=values, compression="gzip" if packed else None)
        if colour:
            dataset.attrs["colour"] = True
