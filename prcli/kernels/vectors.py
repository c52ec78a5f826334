"""Symbolic values, whose operations emit vector instructions into a compiled loop.

Numba vectorises only loops whose arrays it can prove distinct, which an FFT's are not. So a
function that is marked `unrolled` runs once, on these values, while its caller is being compiled.
A *line* is a run of 8 adjacent complex values. LLVM gets it as one vector, in which real and
imaginary parts alternate, and splits that into as many registers as the processor needs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

WIDTH = 8  # values in a line, which in single precision fill a cache line
_PARTS = 2 * WIDTH


@dataclass(frozen=True)
class Number:
    """An integer or a complex number that is known only when the loop runs."""

    builder: Any
    value: Any

    def __add__(self, other: "Number | int") -> "Number":
        return Number(self.builder, self.builder.add(self.value, self._operand(other)))

    def __mul__(self, other: "Number | int") -> "Number":
        return Number(self.builder, self.builder.mul(self.value, self._operand(other)))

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
    """Eight complex values, which are added, subtracted or multiplied all at once."""

    builder: Any
    value: Any

    def __add__(self, other: Self) -> "Line":
        return self._combined("fadd", other.value)

    def __sub__(self, other: Self) -> "Line":
        return self._combined("fsub", other.value)

    def __mul__(self, factor: complex | Number) -> "Line":
        if isinstance(factor, Number):
            real, imaginary = (self.builder.extract_value(factor.value, part) for part in (0, 1))
            straight = self._combined("fmul", self._repeated(real))
            crossed = self._swapped()._combined("fmul", self._repeated(imaginary))
            alternate = [part + _PARTS * (part % 2) for part in range(_PARTS)]
            return (straight - crossed)._shuffled(straight + crossed, alternate)
        straight = self._combined("fmul", self.value.type([factor.real] * _PARTS))
        crossed = self._swapped()._combined(
            "fmul", self.value.type([-factor.imag, factor.imag] * WIDTH)
        )
        if factor.real and factor.imag:
            return straight + crossed
        return straight if factor.real else crossed

    def interleaved(self, other: Self) -> tuple["Line", "Line"]:
        """Return two lines that take their values from this line and the other in turn."""
        sources = [k // 2 + WIDTH * (k % 2) for k in range(2 * WIDTH)]
        places = [2 * source + part for source in sources for part in (0, 1)]
        return self._shuffled(other, places[:_PARTS]), self._shuffled(other, places[_PARTS:])

    def _combined(self, instruction: str, other: Any) -> "Line":
        """Apply an arithmetic instruction, which LLVM may fuse with the next."""
        emit = getattr(self.builder, instruction)
        return Line(self.builder, emit(self.value, other, flags=("contract",)))

    def _shuffled(self, other: "Line", places: list[int]) -> "Line":
        """Return the parts at these places in this line and the other, laid end to end."""
        from llvmlite import ir

        mask = ir.VectorType(ir.IntType(32), _PARTS)(places)
        return Line(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def _swapped(self) -> "Line":
        """Return the line with the real and imaginary part of each value exchanged."""
        return self._shuffled(self, [part ^ 1 for part in range(_PARTS)])

    def _repeated(self, real: Any) -> Any:
        """Return an LLVM vector that has one real number in all of its parts."""
        from llvmlite import ir

        line = Line(self.builder, self.builder.insert_element(self.value, real, ir.IntType(32)(0)))
        return line._shuffled(line, [0] * _PARTS).value


@dataclass(frozen=True)
class Memory:
    """An array, indexed by the distance from its first value. Nothing checks its bounds."""

    builder: Any
    array: Any  # Numba's structure, which has the data's address
    real: Any  # the LLVM type of a line's parts

    def __getitem__(self, index: Number) -> Number:
        address = self.builder.gep(self.array.data, [index.value])
        return Number(self.builder, self.builder.load(address))

    def line(self, at: Number) -> Line:
        """Load the line that starts at this index."""
        return Line(self.builder, self.builder.load(self._address(at), align=1))

    def put(self, at: Number, line: Line) -> None:
        """Store a line from this index on."""
        self.builder.store(line.value, self._address(at), align=1)

    def _address(self, at: Number) -> Any:
        """Return the address of the line that starts at this index."""
        from llvmlite import ir

        start = self.builder.gep(self.array.data, [at.value])
        return self.builder.bitcast(start, ir.VectorType(self.real, _PARTS).as_pointer())


def symbolic(context: Any, builder: Any, kind: Any, value: Any) -> Memory | Number:
    """Wrap an LLVM value of the Numba type `kind`, as an argument of an unrolled function."""
    if not hasattr(kind, "ndim"):
        return Number(builder, value)
    real = context.get_value_type(getattr(kind.dtype, "underlying_float", kind.dtype))
    return Memory(builder, context.make_array(kind)(context, builder, value), real)
