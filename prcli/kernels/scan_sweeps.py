"""The compiled pass over a scan's frames: from the probe to the detector and back, in strips.

Each step below is one sweep over a frame's strips. It ends the 2-D FFT that the last step began,
applies a pointwise factor, and begins the next FFT. An FFT transposes, so a wave is *upright* in
real space and *turned* as a spectrum. A name such as `by_field` means the gradient with respect to
the field. A table for both axes of a window is a pair: the values down it, and those across it.
"""

from typing import NamedTuple

from prcli.arrays import Array, Shape
from prcli.kernels.compile import compiled, inlined
from prcli.kernels.lines import (
    add,
    add_back,
    add_power,
    multiply,
    multiply_back,
    ramp,
    ramp_back,
    sum_products,
    weigh,
)
from prcli.kernels.stages import FORWARD, INVERSE
from prcli.kernels.strips import StripFFT, add_strips, begin_fft, cut_strips, end_fft
from prcli.kernels.vectors import WIDTH
from prcli.kernels.windows import BY_COLUMN, BY_COLUMN_TILT, BY_ROW, BY_ROW_TILT, compare

Pair = tuple[Array, Array]


class Optics(NamedTuple):
    """What all passes over a scan share."""

    shape: Shape  # of a window
    response: Array  # the near field's transfer function, turned and in strips; else empty
    radians: Pair  # the angular frequencies
    pixels: Pair  # the distances from a window's middle


class Model(NamedTuple):
    """The model's parameters for the frames of one pass."""

    field: Array
    modes: Array  # in strips: the probe's spectra, or the probe itself if it is `shared`
    shared: bool  # whether all frames have the same sub-pixel shift, which `modes` then has
    corners: Array  # (frames, instants, 2)
    shifts: Pair  # phase ramps on the spectra: (frames, instants, length)
    tilts: Pair  # phase ramps on the windows: (frames, length), or empty


class Space(NamedTuple):
    """One thread's work arrays, which hold one frame's waves from its forward to its backward pass.

    All that are complex are in strips.
    """

    down: StripFFT  # for upright strips
    across: StripFFT  # for turned strips
    upright: Array
    turned: Array
    windows: Array  # for each instant
    probes: Array  # shifted; for each instant and mode, like the next two
    spectra: Array  # of the exit waves
    at_detector: Array  # the same array as `spectra` in the far field
    powers: Array  # the summed intensities, padded, which `compare` turns into factors
    products: Array  # two lines


@compiled
def fit_frames(
    optics: Optics, model: Model, space: Space, first: int, last: int, data: Array, slots: Array,
    exposures: Array, levels: Array, sums: Array, by_windows: Array, by_modes: Array,
) -> None:  # fmt: skip
    """Compare the frames from `first` up to `last` with the model, and add to their rows of `sums`.

    The gradients by these frames' windows are written to `by_windows`, and the sum of those by the
    model's modes to `by_modes`. Either is left out if its array is empty. Without any `data`, the
    last frame's intensities are left in `space.powers`.
    """
    by_modes[...] = 0
    instants = len(space.windows)
    for frame in range(first, last):
        _forward(optics, model, space, frame)
        if len(data):
            compare(space.powers, data[slots[frame]], exposures[frame], levels, sums[frame, 0])
        if len(by_windows):
            for instant in range(instants):
                by_window = by_windows[(frame - first) * instants + instant]
                _backward(optics, model, space, frame, instant, by_window, by_modes, sums[frame])


@compiled
def add_gradients(
    by_windows: Array, corners: Array, shape: Shape, by_field: Array, by_modes: Array, total: Array
) -> None:
    """Add the gradients that `fit_frames` wrote to that by the field, and to the modes' total."""
    add_strips(by_field, corners, shape, by_windows)
    add(by_modes, total)


@compiled
def shift_modes(
    down: StripFFT, across: StripFFT, spectra: Array, shift: Pair, probes: Array
) -> None:
    """Write the probe's modes in real space, from their spectra times a shift's phase ramps."""
    for mode in range(len(spectra)):
        _shift(across, spectra[mode], shift, probes[mode])
        for k in range(probes.shape[1]):
            end_fft(down, INVERSE, probes[mode, k], probes[mode, k])


@compiled
def shift_modes_back(
    down: StripFFT, across: StripFFT, probes: Array, shift: Pair, spectra: Array
) -> None:
    """Apply the adjoint of `shift_modes`, from `probes` to `spectra`."""
    for mode in range(len(spectra)):
        for k in range(probes.shape[1]):
            begin_fft(down, FORWARD, probes[mode, k], k, spectra[mode])
        for k in range(spectra.shape[1]):
            strip = spectra[mode, k]
            end_fft(across, FORWARD, strip, strip)
            ramp_back(strip, shift[1], shift[0][k * WIDTH :], strip)


@inlined
def _forward(optics: Optics, model: Model, space: Space, frame: int) -> None:
    """Propagate each mode at each instant to the detector, and sum the intensities in `powers`."""
    space.powers[...] = 0
    cut_strips(model.field, model.corners[frame], optics.shape, space.windows)
    for instant in range(len(space.windows)):
        window = space.windows[instant]
        # Tilting the window instead of the probe costs the same for any number of modes.
        if len(model.tilts[0]):
            for k in range(len(window)):
                ramp(
                    window[k], model.tilts[0][frame], model.tilts[1][frame, k * WIDTH :], window[k]
                )
        shift = model.shifts[0][frame, instant], model.shifts[1][frame, instant]
        for mode in range(len(model.modes)):
            probe, spectrum = model.modes[mode], space.spectra[instant, mode]
            if not model.shared:
                probe = space.probes[instant, mode]
                _shift(space.across, model.modes[mode], shift, probe)
            _light(space.down, probe, model.shared, window, spectrum)
            wave = space.at_detector[instant, mode]
            if len(optics.response):
                _propagate(space.across, spectrum, optics.response, shift, wave)
                _detect(space.down, INVERSE, wave, space.powers)
            else:
                _detect(space.across, FORWARD, wave, space.powers)


@inlined
def _backward(
    optics: Optics, model: Model, space: Space, frame: int, instant: int, by_window: Array,
    by_modes: Array, frame_sums: Array,
) -> None:  # fmt: skip
    """Backpropagate one instant's waves from the detector, to its window and to the modes."""
    window, sums = space.windows[instant], frame_sums[instant]
    shift = model.shifts[0][frame, instant], model.shifts[1][frame, instant]
    for mode in range(len(model.modes)):
        wave, spectrum = space.at_detector[instant, mode], space.spectra[instant, mode]
        # The first mode works in `by_window` itself, so that one array fewer needs the cache.
        upright = space.upright if mode else by_window
        if len(optics.response):
            _weigh(space.down, FORWARD, wave, space.powers, space.turned)
            _propagate_back(optics, space, spectrum, shift, upright, sums)
        else:
            _weigh(space.across, INVERSE, wave, space.powers, upright)
        probe = model.modes[mode] if model.shared else space.probes[instant, mode]
        exits = space.down.spare
        for k in range(len(window)):
            end_fft(space.down, INVERSE, upright[k], exits)
            if mode:
                add_back(exits, probe[k], by_window[k])
            else:
                multiply_back(exits, probe[k], by_window[k])
            if len(by_modes) and model.shared:
                add_back(exits, window[k], by_modes[mode, k])
            elif len(by_modes):
                multiply_back(exits, window[k], exits)
                begin_fft(space.down, FORWARD, exits, k, spectrum)
        if len(by_modes) and not model.shared:
            _shift_back(optics, space, spectrum, model.modes[mode], shift, by_modes[mode], sums)
    if len(model.tilts[0]):
        down, across = model.tilts[0][frame], model.tilts[1][frame]
        for k in range(len(window)):
            sum_products(window[k], by_window[k], optics.pixels[0], space.products)
            _add_slopes(space.products, optics.pixels[1], k, sums, BY_ROW_TILT, BY_COLUMN_TILT)
            ramp_back(by_window[k], down, across[k * WIDTH :], by_window[k])


@inlined
def _shift(fft: StripFFT, spectrum: Array, shift: Pair, probe: Array) -> None:
    """Multiply a mode's spectrum by the shift's phase ramps, and begin its FFT into `probe`."""
    for k in range(len(spectrum)):
        ramp(spectrum[k], shift[1], shift[0][k * WIDTH :], fft.spare)
        begin_fft(fft, INVERSE, fft.spare, k, probe)


@inlined
def _shift_back(
    optics: Optics, space: Space, by_shifted: Array, spectrum: Array, shift: Pair, total: Array,
    sums: Array,
) -> None:  # fmt: skip
    """Apply the adjoint of `_shift`, adding to `total` and to the position's derivatives."""
    gradient = space.across.spare
    for k in range(len(spectrum)):
        end_fft(space.across, FORWARD, by_shifted[k], gradient)
        ramp_back(gradient, shift[1], shift[0][k * WIDTH :], gradient)
        add(gradient, total[k])
        sum_products(gradient, spectrum[k], optics.radians[1], space.products)
        _add_slopes(space.products, optics.radians[0], k, sums, BY_COLUMN, BY_ROW)


@inlined
def _light(fft: StripFFT, probe: Array, is_ready: bool, window: Array, spectrum: Array) -> None:
    """Multiply the probe by the window, and begin the exit wave's FFT into `spectrum`."""
    for k in range(len(window)):
        if not is_ready:
            end_fft(fft, INVERSE, probe[k], probe[k])
        multiply(probe[k], window[k], fft.spare)
        begin_fft(fft, FORWARD, fft.spare, k, spectrum)


@inlined
def _propagate(fft: StripFFT, spectrum: Array, response: Array, shift: Pair, wave: Array) -> None:
    """Apply the near field's transfer function, undo the shift, and begin the FFT into `wave`."""
    for k in range(len(spectrum)):
        strip = spectrum[k]
        end_fft(fft, FORWARD, strip, strip)
        multiply(strip, response[k], strip)
        ramp_back(strip, shift[1], shift[0][k * WIDTH :], strip)
        begin_fft(fft, INVERSE, strip, k, wave)


@inlined
def _propagate_back(
    optics: Optics, space: Space, sent: Array, shift: Pair, upright: Array, sums: Array
) -> None:
    """Apply the adjoint of `_propagate`, from `turned` to `upright`. `sent` is its spectrum.

    This also adds to the position's derivatives.
    """
    gradient = space.across.spare
    for k in range(len(sent)):
        end_fft(space.across, FORWARD, space.turned[k], gradient)
        sum_products(sent[k], gradient, optics.radians[1], space.products)
        _add_slopes(space.products, optics.radians[0], k, sums, BY_COLUMN, BY_ROW)
        multiply_back(gradient, optics.response[k], gradient)
        ramp(gradient, shift[1], shift[0][k * WIDTH :], gradient)
        begin_fft(space.across, INVERSE, gradient, k, upright)


@inlined
def _detect(fft: StripFFT, way: int, wave: Array, powers: Array) -> None:
    """End the FFT of a wave at the detector, and add its intensities to `powers`."""
    for k in range(len(wave)):
        end_fft(fft, way, wave[k], wave[k])
        add_power(wave[k], powers, k * WIDTH, powers.shape[1])


@inlined
def _weigh(fft: StripFFT, way: int, wave: Array, factors: Array, target: Array) -> None:
    """Turn a wave at the detector into its gradient, and begin the FFT of that into `target`."""
    for k in range(len(wave)):
        weigh(wave[k], factors, k * WIDTH, factors.shape[1], fft.spare)
        begin_fft(fft, way, fft.spare, k, target)


@inlined
def _add_slopes(
    products: Array, weights: Array, strip: int, sums: Array, along: int, across: int
) -> None:
    """Add a strip's part to the derivatives by a ramp's slopes, which go in two columns of `sums`.

    They are the first moments of the imaginary parts of the products that `sum_products` summed.
    """
    for lane in range(WIDTH):
        sums[along] += products[WIDTH + lane].imag
        sums[across] += products[lane].imag * weights[strip * WIDTH + lane]
