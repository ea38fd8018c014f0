"""A fitted function of a few measurements: one layer of UNITS rectified sums.

A network is (inputs + 2, UNITS): each input's weights, the biases, and the units' own weights.
"""

from typing import Any

import numpy as np
from numba.extending import overload
from numpy import float32

from gpu_stereo.backends.arrays import Array, Real
from gpu_stereo.backends.cpu.simd import address_of, lane, load, maximum
from gpu_stereo.backends.portable.decorators import FUNCTIONS, OPTIONS, portable

UNITS = 16
SQUARINGS, LEAST_BASE = 4, 0.25
"""(1 + x / 16) ** 16 stands for the exponential, whose last bits differ between processors."""


def _output(network: Array, inputs: tuple[Real, ...]) -> Any:
    total = float32(0)
    for unit in range(UNITS):
        value = network[len(inputs), unit]
        for k in range(len(inputs)):
            value += network[k, unit] * inputs[k]
        total += max(value, float32(0)) * network[len(inputs) + 1, unit]
    return total


FUNCTIONS.append(_output)


def _add_products(values: Any, address: int, inputs: tuple[Real, ...]) -> Any:
    """A recursion, since in a loop Numba makes a branch of each index into the tuple."""
    values = values + load(np.float32, UNITS, address) * inputs[0]
    return _add_products(values, address + 4 * UNITS, inputs[1:])


@overload(_add_products, jit_options=OPTIONS, strict=False, target="cpu")
def _until_none_is_left(_: Any, __: Any, inputs: Any) -> Any:
    return _add_products if len(inputs) else lambda values, address, inputs: values


@overload(_output, jit_options=OPTIONS, strict=False, target="cpu")
def _all_units_at_once(*_: Any) -> Any:
    def output(network: np.ndarray, inputs: tuple[Real, ...]) -> Real:
        first, pitch = address_of(network), 4 * UNITS
        values = load(np.float32, UNITS, first + len(inputs) * pitch)
        values = _add_products(values, first, inputs)
        values = maximum(values, 0) * load(np.float32, UNITS, first + (len(inputs) + 1) * pitch)
        total = float32(0)
        for unit in range(UNITS):
            total += lane(values, unit)
        return total

    return output


@portable
def predict(network: Array, inputs: tuple[Real, ...]) -> Real:
    """A positive number."""
    value = max(
        float32(1) + _output(network, inputs) / float32(1 << SQUARINGS), float32(LEAST_BASE)
    )
    for _ in range(SQUARINGS):
        value *= value
    return value


@portable
def softsign(value: Any, half: float) -> Any:
    """Between -1 and 1, and half of the way at `half`."""
    return value / (float32(half) + abs(value))
