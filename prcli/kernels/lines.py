"""Pointwise steps on strips, a line at a time. See kernels.strips for the layout.

A source and a target may be the same strip. A function of a line and a lane, such as a phase ramp,
is given as a table `along` with a value for each line, and one of 8 values `across` the strip.
"""

from prcli.kernels.compile import unrolled
from prcli.kernels.vectors import WIDTH, Memory, Number


@unrolled
def copy_line(source: Memory, at: Number, target: Memory, to: Number) -> None:
    """Copy one line from a source to a target."""
    target.put(to, source.line(at))


@unrolled
def add_line(source: Memory, at: Number, target: Memory, to: Number) -> None:
    """Add one line of a source to one of a target."""
    target.put(to, target.line(to) + source.line(at))


@unrolled
def pick(source: Memory, places: Memory, target: Memory) -> None:
    """Copy the source's lines at these places to the target."""
    with places.size.loop(0) as i:
        target.put(i * WIDTH, source.line(places[i]))


@unrolled
def pick_scaled(source: Memory, places: Memory, factors: Memory, target: Memory) -> None:
    """For each factor in turn, copy the source's line at the next place, times that factor."""
    with factors.size.loop(0) as i:
        target.put(i * WIDTH, source.line(places[i]) * factors[i])


@unrolled
def add(source: Memory, total: Memory) -> None:
    """Add a strip to a total."""
    with total.lines() as at:
        total.put(at, total.line(at) + source.line(at))


@unrolled
def multiply(source: Memory, factor: Memory, target: Memory) -> None:
    """Set target = source * factor."""
    with target.lines() as at:
        target.put(at, source.line(at) * factor.line(at))


@unrolled
def multiply_back(source: Memory, factor: Memory, target: Memory) -> None:
    """Set target = source * conj(factor). This is the adjoint of `multiply`."""
    with target.lines() as at:
        target.put(at, source.line(at) * factor.line(at).conjugate())


@unrolled
def add_back(source: Memory, factor: Memory, total: Memory) -> None:
    """Add source * conj(factor) to a total."""
    with total.lines() as at:
        total.put(at, total.line(at) + source.line(at) * factor.line(at).conjugate())


@unrolled
def ramp(source: Memory, along: Memory, across: Memory, target: Memory) -> None:
    """Multiply a strip by the outer product of `along` and `across`."""
    lanes = across.line(0)
    with along.size.loop(0) as i:
        target.put(i * WIDTH, source.line(i * WIDTH) * (lanes * along[i]))


@unrolled
def ramp_back(source: Memory, along: Memory, across: Memory, target: Memory) -> None:
    """Multiply a strip by the conjugate of that product. This is the adjoint of `ramp`."""
    lanes = across.line(0)
    with along.size.loop(0) as i:
        target.put(i * WIDTH, source.line(i * WIDTH) * (lanes * along[i]).conjugate())


@unrolled
def sum_products(first: Memory, second: Memory, along: Memory, sums: Memory) -> None:
    """Sum conj(first) * second down each column, plainly and with the real weights `along`.

    The two sums are written to `sums` as two lines.
    """
    plain, weighted = sums.new_total(), sums.new_total()
    with along.size.loop(0) as i:
        product = second.line(i * WIDTH) * first.line(i * WIDTH).conjugate()
        plain.add(product)
        weighted.add(product * along[i])
    sums.put(0, plain.line)
    sums.put(WIDTH, weighted.line)


@unrolled
def add_power(strip: Memory, matrix: Memory, first: Number, stride: Number) -> None:
    """Add abs(strip)**2 to the columns of a real matrix from `first` on."""
    with (strip.size // WIDTH).loop(0) as i:
        at = first + i * stride
        matrix.put(at, matrix.line(at) + strip.line(i * WIDTH).power())


@unrolled
def weigh(strip: Memory, matrix: Memory, first: Number, stride: Number, target: Memory) -> None:
    """Multiply a strip by the columns of a real matrix from `first` on."""
    with (strip.size // WIDTH).loop(0) as i:
        target.put(i * WIDTH, strip.line(i * WIDTH) * matrix.line(first + i * stride))
