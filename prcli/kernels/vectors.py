"""Symbolic values, whose operations emit vector instructions into a compiled loop.

Numba vectorises only loops whose arrays it can prove distinct, which an FFT's are not. So a
function that is marked `unrolled` runs once, on these values, while its caller is being compiled.
A *line* is a run of 8 adjacent values. LLVM gets it as one vector, in which real and imaginary
parts alternate, and splits that into as many registers as the processor needs.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

WIDTH = 8  # values in a line, which in single precision fill a cache line
_PARTS = 2 * WIDTH


@dataclass(frozen=True)
class Number:
    """A number that is known only when the loop runs. Its arithmetic is for integers."""

    builder: Any
    value: Any

    def __add__(self, other: "Number | int") -> "Number":
        return Number(self.builder, self.builder.add(self.value, self._operand(other)))

    def __mul__(self, other: "Number | int") -> "Number":
        return Number(self.builder, self.builder.mul(self.value, self._operand(other)))

    def __floordiv__(self, other: int) -> "Number":
        return Number(self.builder, self.builder.udiv(self.value, self._operand(other)))

    @contextmanager
    def equals(self, constant: int) -> Iterator[None]:
        """Open a block whose instructions run only if this integer equals the constant."""
        condition = self.builder.icmp_signed("==", self.value, self._operand(constant))
        with self.builder.if_then(condition):
            yield

    @contextmanager
    def loop(self, start: int) -> Iterator["Number"]:
        """Open a block that runs for each integer from `start` up to this one, and yield that."""
        from numba.core.cgutils import for_range

        with for_range(self.builder, self.value, self._operand(start)) as loop:
            yield Number(self.builder, loop.index)

    def _operand(self, other: "Number | int") -> Any:
        """Return the LLVM value of another integer."""
        return other.value if isinstance(other, Number) else self.value.type(other)


@dataclass(frozen=True)
class Line:
    """Eight values, which are added, subtracted or multiplied all at once.

    A line of real values may be added to another, or be the second factor of a product.
    """

    builder: Any
    value: Any

    def __add__(self, other: Self) -> "Line":
        return self._combined("fadd", other)

    def __sub__(self, other: Self) -> "Line":
        return self._combined("fsub", other)

    def __mul__(self, factor: "complex | Number | Line") -> "Line":
        if not isinstance(factor, Number | Line):
            return self._times_constant(factor)
        real, imaginary = self._parts_of(factor)
        straight = self._combined("fmul", real)
        if imaginary is None:
            return straight
        crossed = self._swapped()._combined("fmul", imaginary)
        alternate = [part + _PARTS * (part % 2) for part in range(_PARTS)]
        return (straight - crossed)._shuffled(alternate, straight + crossed)

    def conjugate(self) -> "Line":
        """Return the complex conjugates."""
        return self._combined("fmul", self._constant(1, -1))

    def power(self) -> "Line":
        """Return the squared moduli, as a line of real values."""
        squares = self._combined("fmul", self)
        return (squares + squares._swapped())._shuffled(range(0, _PARTS, 2))

    def interleaved(self, other: Self) -> tuple["Line", "Line"]:
        """Return two lines that take their values from this line and the other in turn."""
        sources = [k // 2 + WIDTH * (k % 2) for k in range(2 * WIDTH)]
        places = [2 * source + part for source in sources for part in (0, 1)]
        return self._shuffled(places[:_PARTS], other), self._shuffled(places[_PARTS:], other)

    def _times_constant(self, factor: complex) -> "Line":
        """Multiply by a number that is known beforehand, leaving out any part that is zero."""
        if not factor.imag:
            return self._combined("fmul", self._constant(factor.real, factor.real))
        crossed = self._swapped()._combined("fmul", self._constant(-factor.imag, factor.imag))
        return self._times_constant(factor.real) + crossed if factor.real else crossed

    def _parts_of(self, factor: "Number | Line") -> tuple["Line", "Line | None"]:
        """Spread a factor's real parts over a whole vector, and likewise any imaginary parts."""
        if isinstance(factor, Number):
            if factor.value.type == self.value.type.element:
                return self._repeated(factor.value), None
            real, imaginary = (self.builder.extract_value(factor.value, part) for part in (0, 1))
            return self._repeated(real), self._repeated(imaginary)
        if factor.value.type.count == WIDTH:
            return factor._shuffled(part // 2 for part in range(_PARTS)), None
        evens = [part - part % 2 for part in range(_PARTS)]
        return factor._shuffled(evens), factor._shuffled(part + 1 for part in evens)

    def _combined(self, instruction: str, other: "Line") -> "Line":
        """Apply an arithmetic instruction to each part. LLVM may fuse it with the next."""
        emit = getattr(self.builder, instruction)
        return Line(self.builder, emit(self.value, other.value, flags=("contract",)))

    def _shuffled(self, places: Iterable[int], other: "Line | None" = None) -> "Line":
        """Return the parts at these places in this line and the other, laid end to end."""
        from llvmlite import ir

        places = list(places)
        mask, second = ir.VectorType(ir.IntType(32), len(places))(places), other or self
        return Line(self.builder, self.builder.shuffle_vector(self.value, second.value, mask))

    def _swapped(self) -> "Line":
        """Return the line with the real and imaginary part of each value exchanged."""
        return self._shuffled(part ^ 1 for part in range(_PARTS))

    def _constant(self, real: float, imaginary: float) -> "Line":
        """Return a line whose values all have these two parts."""
        return Line(self.builder, self.value.type([real, imaginary] * WIDTH))

    def _repeated(self, real: Any) -> "Line":
        """Return a line that has one real number in all of its parts."""
        from llvmlite import ir

        line = Line(self.builder, self.builder.insert_element(self.value, real, ir.IntType(32)(0)))
        return line._shuffled([0] * _PARTS)


@dataclass(frozen=True)
class Total:
    """A running sum of lines, which is kept in registers."""

    builder: Any
    variable: Any

    @property
    def line(self) -> Line:
        """The sum so far."""
        return Line(self.builder, self.builder.load(self.variable))

    def add(self, line: Line) -> None:
        """Add a line to the sum."""
        self.builder.store((self.line + line).value, self.variable)


@dataclass(frozen=True)
class Memory:
    """An array, indexed by the distance from its first value. Nothing checks its bounds."""

    builder: Any
    array: Any  # Numba's structure, which has the data's address
    vector: Any  # the LLVM type of a line

    def __getitem__(self, index: Number) -> Number:
        address = self.builder.gep(self.array.data, [index.value])
        return Number(self.builder, self.builder.load(address))

    @property
    def size(self) -> Number:
        """The number of values."""
        return Number(self.builder, self.array.nitems)

    @contextmanager
    def lines(self) -> Iterator[Number]:
        """Open a block that runs for each line, and yield the index at which that starts."""
        with (self.size // WIDTH).loop(0) as number:
            yield number * WIDTH

    def line(self, at: Number | int) -> Line:
        """Load the line that starts at this index."""
        return Line(self.builder, self.builder.load(self._address(at), align=1))

    def put(self, at: Number | int, line: Line) -> None:
        """Store a line from this index on."""
        self.builder.store(line.value, self._address(at), align=1)

    def new_total(self) -> Total:
        """Return a sum of lines like this array's, which starts at zero."""
        from numba.core.cgutils import alloca_once_value

        return Total(self.builder, alloca_once_value(self.builder, self.vector(None)))

    def _address(self, at: Number | int) -> Any:
        """Return the address of the line that starts at this index."""
        start = self.builder.gep(self.array.data, [self.size._operand(at)])
        return self.builder.bitcast(start, self.vector.as_pointer())


def symbolic(context: Any, builder: Any, kind: Any, value: Any) -> Memory | Number:
    """Wrap an LLVM value of the Numba type `kind`, as an argument of an unrolled function."""
    from llvmlite import ir

    if not hasattr(kind, "ndim"):
        return Number(builder, value)
    part = getattr(kind.dtype, "underlying_float", kind.dtype)
    vector = ir.VectorType(context.get_value_type(part), WIDTH if part is kind.dtype else _PARTS)
    return Memory(builder, context.make_array(kind)(context, builder, value), vector)
