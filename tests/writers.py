"""Saves a stack of frames in each form that prcli reads. A writer returns the input's name."""

import bz2
import gzip
import lzma
import struct
from contextlib import closing

import fabio
import h5py
import hdf5plugin
import imageio.v3 as imageio
import mrcfile
import numpy as np
import scipy.io
import tifffile
from astropy.io import fits
from fabio.cbfimage import CbfImage
from fabio.edfimage import EdfImage
from PIL import Image

from prcli.detector.frames import clean_frames, open_frames
from prcli.detector.layout import Expected
from prcli.detector.settings import DetectorSettings
from prcli.files.handles import Handles


def load(inputs, expected=None, **settings):
    """Load frames as a run would. By default the frames may be any stack."""
    inputs = [str(name) for name in (inputs if isinstance(inputs, list) else [inputs])]
    settings = {key: str(v) if hasattr(v, "parent") else v for key, v in settings.items()}
    detector = DetectorSettings(**settings)
    with closing(Handles(detector.max_memory)) as handles:
        how = detector, expected or Expected(), handles
        return clean_frames(open_frames(inputs, *how), *how)


def save_hdf5(path, datasets, **options):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            if isinstance(values, np.ndarray) and values.ndim > 1:
                file.create_dataset(name, data=values, **options)
            else:
                file[name] = values
    return path


def save_npy(path, values):
    np.save(path, values)
    return path


def save_npz(path, **arrays):
    np.savez(path, **arrays)
    return path


def save_mat(path, **arrays):
    scipy.io.savemat(path, arrays)
    return path


def save_tiff(path, values):
    tifffile.imwrite(path, values, photometric="minisblack")
    return path


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            if np.iscomplexobj(values):
                values = compound(values, "real", "imag")
            file[name] = values.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def compound(values, real, imag):
    pairs = np.empty(values.shape, [(real, values.real.dtype), (imag, values.real.dtype)])
    pairs[real], pairs[imag] = values.real, values.imag
    return pairs


def hdf5(folder, frames):
    return save_hdf5(folder / "scan.h5", {"x/counts": frames, "x/motor": np.arange(9.0)})


def hdf5_big_endian(folder, frames):
    swapped = frames.astype(frames.dtype.newbyteorder(">"))
    return save_hdf5(folder / "scan.h5", {"counts": swapped}, compression="gzip")


def hdf5_bitshuffle(folder, frames):
    return save_hdf5(folder / "scan.h5", {"counts": frames}, **hdf5plugin.Bitshuffle())


def hdf5_zstd(folder, frames):
    return save_hdf5(folder / "scan.h5", {"counts": frames}, **hdf5plugin.Zstd())


def nexus(folder, frames):
    datasets = {"scan/plot/counts": frames, "scan/other/counts": np.ones_like(frames)}
    with h5py.File(save_hdf5(folder / "scan.nxs", datasets), "a") as file:
        file.attrs["default"] = "scan"
        file["scan"].attrs["default"] = "plot"
        file["scan/plot"].attrs["signal"] = file["scan/other"].attrs["signal"] = "counts"
    return folder / "scan.nxs"


def cxi(folder, frames):
    detector = "/entry_1/instrument_1/detector_1"
    datasets = {
        "cxi_version": 160,
        f"{detector}/data": frames,
        f"{detector}/data_error": np.ones_like(frames),
        "entry_1/data_1/data": h5py.SoftLink(f"{detector}/data"),
    }
    return save_hdf5(folder / "scan.cxi", datasets)


def eiger(folder, frames):
    """Two frames a file, and a link past the last of them."""
    master = {"entry/instrument/detector/detectorSpecific/nimages": len(frames)}
    for number, start in enumerate(range(0, len(frames) + 2, 2), 1):
        name = f"scan_data_{number:06}.h5"
        master[f"entry/data/data_{number:06}"] = h5py.ExternalLink(name, "entry/data/data")
        if start < len(frames):
            datasets = {"entry/data/data": frames[start : start + 2]}
            save_hdf5(folder / name, datasets, **hdf5plugin.LZ4())
    return save_hdf5(folder / "scan_master.h5", master)


def virtual(folder, frames):
    """One source a frame, in Eiger's (frame, channel, row, column) order."""
    layout = h5py.VirtualLayout((len(frames), 1, *frames.shape[1:]), frames.dtype)
    for index, frame in enumerate(frames):
        save_hdf5(folder / f"part{index}.h5", {"frame": frame})
        layout[index, 0] = h5py.VirtualSource(f"part{index}.h5", "frame", frame.shape)
    with h5py.File(folder / "scan.h5", "w") as file:
        file.create_virtual_dataset("entry/data/data", layout)
    return folder / "scan.h5"


def _tiff(**options):
    def write(folder, frames):
        tifffile.imwrite(folder / "scan.tif", frames, **options)
        return folder / "scan.tif"

    return write


def tiff_appended(folder, frames):
    for frame in frames:
        tifffile.imwrite(folder / "scan.tif", frame, append=True)
    return folder / "scan.tif"


def _frame_files(suffix, save):
    def write(folder, frames):
        (folder / "scan").mkdir()
        for number, frame in enumerate(frames, 8):  # so that f9 must come before f10
            save(str(folder / "scan" / f"f{number}{suffix}"), frame)
        return folder / "scan"

    return write


def edf_stack(folder, frames):
    image = EdfImage(frames[0])
    for frame in frames[1:]:
        image.append_frame(fabio.edfimage.EdfFrame(frame))
    image.write(str(folder / "scan.edf"))
    return folder / "scan.edf"


def npz(folder, frames):
    np.savez_compressed(folder / "scan.npz", counts=frames, exposure=0.1, title="a scan")
    return folder / "scan.npz"


def _matlab(**options):
    def write(folder, frames):
        variables = {"I": np.moveaxis(frames, 0, -1), "z": 1.0}
        scipy.io.savemat(folder / "scan.mat", variables, **options)
        return folder / "scan.mat"

    return write


def matlab_struct(folder, frames):
    scipy.io.savemat(folder / "scan.mat", {"scan": {"I": np.moveaxis(frames, 0, -1), "by": "me"}})
    return folder / "scan.mat"


def matlab_73(folder, frames):
    return save_matlab_73(folder / "scan.mat", {"I": np.moveaxis(frames, 0, -1)})


def matlab_cells(folder, frames):
    cells = np.empty((1, len(frames)), object)
    cells[0] = list(frames)
    return save_mat(folder / "scan.mat", I=cells)


def matlab_73_cells(folder, frames):
    with h5py.File(save_matlab_73(folder / "scan.mat", {}), "a") as file:
        cells = [file.create_dataset(f"#refs#/c{k}", data=one.T) for k, one in enumerate(frames)]
        file.create_dataset("I", data=[[cell.ref] for cell in cells], dtype=h5py.ref_dtype)
        file["I"].attrs["MATLAB_class"] = np.bytes_("cell")
    return folder / "scan.mat"


def fits_stack(folder, frames):
    fits.writeto(folder / "scan.fits", frames)
    return folder / "scan.fits"


def fits_tiled(folder, frames):
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(frames)]).writeto(folder / "scan.fits")
    return folder / "scan.fits"


def mrc(folder, frames):
    mrcfile.write(folder / "scan.mrc", frames)
    return folder / "scan.mrc"


def spe(folder, frames, stamps=None):
    """Version 2, from the offsets in the maker's manual. With time stamps, version 3."""
    header, (count, rows, columns) = bytearray(4100), frames.shape
    codes = {"float32": 0, "int32": 1, "int16": 2, "uint16": 3, "float64": 5, "uint8": 6}
    code = (codes | {"uint32": 8})[frames.dtype.name]
    data = b"".join(frame.tobytes() + (stamps or b"") for frame in frames)
    fields = [(42, "H", columns), (108, "h", code), (656, "H", rows), (1446, "i", count)]
    fields += [(1510, "h", 1), (1992, "f", 3.0 if stamps else 2.5), (2996, "i", 0x01234567)]
    fields += [(678, "Q", 4100 + len(data) if stamps else 0)]
    for offset, kind, value in fields:
        struct.pack_into(f"<{kind}", header, offset, value)
    struct.pack_into("<6H", header, 1512, 1, columns, 1, 1, rows, 1)
    footer = (
        f'<SpeFormat><DataFormat><DataBlock type="Frame" stride="{len(data) // count}">'
        '<DataBlock type="Region"/></DataBlock></DataFormat></SpeFormat>'
    )
    (folder / "scan.spe").write_bytes(header + data + (footer.encode() if stamps else b""))
    return folder / "scan.spe"


def _packed(writer, module, suffix):
    def write(folder, frames):
        plain = writer(folder, frames)
        packed = plain.with_name(plain.name + suffix)
        packed.write_bytes(module.compress(plain.read_bytes()))
        plain.unlink()
        return packed

    return write


def _picture(path, frame):
    is_wide_pgm = path.endswith(".pgm") and frame.itemsize == 2  # older Pillows write it from int32
    Image.fromarray(frame.astype(np.int32) if is_wide_pgm else frame).save(path)


GREY = {"photometric": "minisblack"}
WRITERS = {
    "hdf5": hdf5,
    "hdf5 big-endian": hdf5_big_endian,
    "hdf5 bitshuffle": hdf5_bitshuffle,
    "hdf5 zstd": hdf5_zstd,
    "hdf5 misnamed": lambda folder, frames: hdf5(folder, frames).rename(folder / "scan.tif"),
    "nexus": nexus,
    "cxi": cxi,
    "eiger": eiger,
    "virtual": virtual,
    "tiff": _tiff(**GREY),
    "tiff defaults": _tiff(),
    "tiff plain pages": _tiff(metadata=None, **GREY),
    "tiff big-endian": _tiff(byteorder=">", **GREY),
    "tiff lzw": _tiff(compression="lzw", **GREY),
    "tiff tiled": _tiff(compression="zstd", tile=(16, 16), **GREY),
    "bigtiff": _tiff(bigtiff=True, **GREY),
    "ome": _tiff(ome=True, **GREY),
    "imagej": _tiff(imagej=True),
    "imagej one header": _tiff(imagej=True, truncate=True),
    "tiff appended": tiff_appended,
    "tiff folder": _frame_files(".tif", tifffile.imwrite),
    "cbf folder": _frame_files(".cbf", lambda path, frame: CbfImage(frame).write(path)),
    "edf folder": _frame_files(".edf", lambda path, frame: EdfImage(frame).write(path)),
    "png folder": _frame_files(".png", imageio.imwrite),
    "edf stack": edf_stack,
    "edf gzipped": _packed(edf_stack, gzip, ".gz"),
    "npy": lambda folder, frames: save_npy(folder / "scan.npy", frames),
    "npy fortran": lambda folder, frames: save_npy(folder / "scan.npy", np.asfortranarray(frames)),
    "npy frames last": lambda folder, frames: save_npy(
        folder / "a.npy", np.moveaxis(frames, 0, -1)
    ),
    "npz": npz,
    "matlab": _matlab(),
    "matlab compressed": _matlab(do_compression=True),
    "matlab struct": matlab_struct,
    "matlab 7.3": matlab_73,
    "matlab cells": matlab_cells,
    "matlab 7.3 cells": matlab_73_cells,
    "bmp folder": _frame_files(".bmp", _picture),
    "pgm folder": _frame_files(".pgm", _picture),
    "text folder": _frame_files(".txt", np.savetxt),
    "text csv.gz": _frame_files(".csv.gz", lambda path, x: np.savetxt(path, x, "%g", ",")),
    "fits": fits_stack,
    "fits folder": _frame_files(".fit", fits.writeto),
    "fits-tiled": fits_tiled,
    "mrc": mrc,
    "spe": spe,
    "spe 3": lambda folder, frames: spe(folder, frames, stamps=b"16 bytes of time"),
    "hdf5 gzipped": _packed(hdf5, gzip, ".gz"),
    "tiff bzipped": _packed(_tiff(**GREY), bz2, ".bz2"),
    "fits gzipped": _packed(fits_stack, gzip, ".gz"),
    "matlab xz": _packed(_matlab(), lzma, ".xz"),
}

COMPLEX = {
    "h5py": lambda f, z: save_hdf5(f / "m.h5", {"masks": z, "intensities": abs(z)}),
    "compound": lambda f, z: save_hdf5(f / "m.h5", {"d": compound(z, "real", "imag")}),
    "parts": lambda f, z: save_hdf5(f / "m.h5", {"real": z.real, "imag": z.imag}),
    "polar group": lambda f, z: save_hdf5(
        f / "m.h5", {"masks/amplitude": abs(z), "masks/phase": np.angle(z), "data": abs(z)}
    ),
    "named pair": lambda f, z: f"{save_npz(f / 'm.npz', d_real=z.real, d_imag=z.imag, e=z)}::d",
    "tiff": lambda f, z: save_tiff(f / "m.tif", z),
    "npy big-endian": lambda f, z: save_npy(f / "m.npy", z.astype(">c16")[:, None]),
    "npy compound": lambda f, z: save_npy(f / "m.npy", compound(z, "r", "i")),
    "matlab first": lambda f, z: save_mat(f / "m.mat", d=z),
    "matlab last": lambda f, z: save_mat(f / "m.mat", d=np.moveaxis(z, 0, -1)),
    "matlab 7.3": lambda f, z: save_matlab_73(f / "m.mat", {"d": np.moveaxis(z, 0, -1)}),
}


_TYPES = {
    "imagej": ("uint8", "uint16", "int16", "float32"),
    "cbf": ("int32", "uint16", "int16"),
    "png": ("uint8", "uint16"),
    "pgm": ("uint8", "uint16"),
    "bmp": ("uint8",),
    "text": ("float64",),
    "fits-tiled": ("uint8", "uint16", "int16", "int32"),
    "mrc": ("uint16", "int16", "float32"),
    "spe": ("uint16", "int16", "int32", "uint32", "float32"),
}


def types_for(writer):
    usual = ("uint8", "uint16", "uint32", "int16", "int32", "float32", "float64")
    return _TYPES.get(writer.split()[0], usual)
