"""The two prime fields of Prio3, on arrays. Nothing here runs in constant time."""

from typing import Any

import numpy as np

from epipool_models.errors import FormatError

Elements = Any  # a NumPy array of a field's own type


class Field:
    """On Python's integers. `generator` has the order `2 ** two_adicity`."""

    def __init__(self, cofactor: int, two_adicity: int) -> None:
        self.modulus = 2**two_adicity * cofactor + 1
        self.size = (self.modulus.bit_length() + 7) // 8
        self._generator, self._order = pow(7, cofactor, self.modulus), 2**two_adicity

    def array(self, numbers: Any) -> Elements:
        return np.array(numbers, dtype=object)

    def add(self, a: Elements, b: Elements) -> Elements:
        return (a + b) % self.modulus

    def subtract(self, a: Elements, b: Elements) -> Elements:
        return (a - b) % self.modulus

    def multiply(self, a: Elements, b: Elements) -> Elements:
        return a * b % self.modulus

    def sum(self, a: Elements, axis: int = -1) -> Elements:
        return a.sum(axis=axis) % self.modulus

    def read(self, data: bytes) -> Elements:
        """Little-endian numbers, which may be too large for the field."""
        starts = range(0, len(data), self.size)
        return self.array([int.from_bytes(data[at : at + self.size], "little") for at in starts])

    def encode(self, a: Elements) -> bytes:
        return b"".join(number.to_bytes(self.size, "little") for number in a.ravel())

    def decode(self, data: bytes, count: int) -> Elements:
        if len(data) != count * self.size or np.any((found := self.read(data)) >= self.modulus):
            raise FormatError(f"not {count} elements of the field")
        return found

    def inverse(self, number: int) -> Elements:
        return self.array([pow(number, -1, self.modulus)])

    def powers(self, bases: Elements, count: int) -> Elements:
        """The first to the `count`th, along a new last axis."""
        found = bases[..., None]
        while (missing := count - found.shape[-1]) > 0:
            more = self.multiply(found[..., :missing], found[..., -1:])
            found = np.concatenate([found, more], axis=-1)
        return found

    def roots_of_unity(self, count: int) -> Elements:
        root = pow(self._generator, self._order // count, self.modulus)
        return self.array([pow(root, power, self.modulus) for power in range(count)])


_MODULUS, _LOW, _HALF = np.uint64(2**64 - 2**32 + 1), np.uint64(2**32 - 1), np.uint64(32)


def add_words(a: Any, b: Any) -> Any:
    total = a + b
    return total - _MODULUS * np.uint64((total < a) | (total >= _MODULUS))


def subtract_words(a: Any, b: Any) -> Any:
    return a - b + _MODULUS * np.uint64(a < b)


def multiply_words(a: Any, b: Any) -> Any:
    """In this field 2**64 is 2**32 - 1, and 2**96 is -1."""
    a_low, a_high, b_low, b_high = a & _LOW, a >> _HALF, b & _LOW, b >> _HALF
    lows, cross, other_cross = a_low * b_low, a_low * b_high, a_high * b_low
    middle = (lows >> _HALF) + (cross & _LOW) + (other_cross & _LOW)
    low = (lows & _LOW) | (middle << _HALF)
    high = a_high * b_high + (cross >> _HALF) + (other_cross >> _HALF) + (middle >> _HALF)
    top, folded = high >> _HALF, (high & _LOW) * _LOW
    total = low - top - _LOW * np.uint64(low < top) + folded
    total = total + _LOW * np.uint64(total < folded)
    return total - _MODULUS * np.uint64(total >= _MODULUS)


class WordField(Field):
    """Field64, on machine words. A server passes the three functions above, compiled."""

    def __init__(self, operations: Any = (add_words, subtract_words, multiply_words)) -> None:
        super().__init__(2**32 - 1, 32)
        self.add, self.subtract, self.multiply = operations  # type: ignore[method-assign]

    def array(self, numbers: Any) -> Elements:
        return np.array(numbers, dtype=np.uint64)

    def sum(self, a: Elements, axis: int = -1) -> Elements:
        high, low = (a >> _HALF).sum(axis=axis), (a & _LOW).sum(axis=axis)
        return self.add(self.multiply(high, self.array([2**32])), low)

    def read(self, data: bytes) -> Elements:
        return np.frombuffer(data, "<u8")

    def encode(self, a: Elements) -> bytes:
        return bytes(a.astype("<u8", copy=False).tobytes())


FIELD64 = WordField()
FIELD128 = Field(4611686018427387897, 66)
