"""Compiled forward and backward passes through stacked dense layers that are too narrow for BLAS.

For a layer of a few units, calling a matrix product costs more than its arithmetic. These loops
take all layers after the first product in one call, in single precision. `table` has a column for
each layer, and `activations` is `[chains, units of all layers, rows]`.
"""

import functools
from typing import Any

import numba
import numpy as np

from torch_lenkf.kernels.compiler import compile_loop
from torch_lenkf.kernels.elementwise import exp
from torch_lenkf.kernels.loops import inlined
from torch_lenkf.kernels.vector_math import pointer_at

# Rows of the table. An address of 0 stands for a layer without a bias.
WIDTH, WEIGHT, BIAS, WEIGHT_GRADIENT, BIAS_GRADIENT = range(5)
# An activation is its slope below zero (0 for ReLU, 1 for none), or this mark.
TANH = -1.0

_ZERO, _ONE, _TWO = np.float32(0), np.float32(1), np.float32(2)


@inlined
def _activate(unit: Any, bias: Any, slope: Any) -> None:
    if slope == TANH:
        for row in range(len(unit)):
            unit[row] = _ONE - _TWO / (_ONE + exp(_TWO * (unit[row] + bias)))
    else:
        for row in range(len(unit)):
            value = unit[row] + bias
            unit[row] = value if value > _ZERO else slope * value


@inlined
def _undo_activation(gradient: Any, unit: Any, slope: Any) -> None:
    if slope == TANH:
        for row in range(len(unit)):
            gradient[row] *= _ONE - unit[row] * unit[row]
    else:
        for row in range(len(unit)):
            gradient[row] *= _ONE if unit[row] > _ZERO else slope


def _forward(table: Any, slopes: Any, products: Any, activations: Any) -> None:
    """Fill `activations`, given the first layer's `[chains, width, rows]` products."""
    chains, _, rows = activations.shape
    for chain in range(chains):
        start = 0
        for layer in range(len(slopes)):
            width, inputs = table[WIDTH, layer], table[WIDTH, layer - 1]
            weights = pointer_at(table[WEIGHT, layer], chain * width * inputs, slopes)
            biases = pointer_at(table[BIAS, layer], chain * width, slopes)
            for i in range(width):
                unit = activations[chain, start + i]
                for row in range(rows):
                    unit[row] = _ZERO if layer else products[chain, i, row]
                for j in range(inputs if layer else 0):
                    weight, source = weights[i * inputs + j], activations[chain, start - inputs + j]
                    for row in range(rows):
                        unit[row] += weight * source[row]
                _activate(unit, biases[i] if table[BIAS, layer] else _ZERO, slopes[layer])
            start += width


def _backward(table: Any, slopes: Any, gradients: Any, activations: Any) -> None:
    """Carry `gradients`, which is zero but for the last layer, back to the first products."""
    chains, units, rows = activations.shape
    for chain in range(chains):
        start = units
        for layer in range(len(slopes) - 1, -1, -1):
            width, inputs = table[WIDTH, layer], table[WIDTH, layer - 1]
            start -= width
            weights = pointer_at(table[WEIGHT, layer], chain * width * inputs, slopes)
            of_weights = pointer_at(table[WEIGHT_GRADIENT, layer], chain * width * inputs, slopes)
            of_biases = pointer_at(table[BIAS_GRADIENT, layer], chain * width, slopes)
            for i in range(width):
                gradient = gradients[chain, start + i]
                _undo_activation(gradient, activations[chain, start + i], slopes[layer])
                if table[BIAS, layer]:
                    total = _ZERO
                    for row in range(rows):
                        total += gradient[row]
                    of_biases[i] = total
                for j in range(inputs if layer else 0):
                    source = activations[chain, start - inputs + j]
                    earlier = gradients[chain, start - inputs + j]
                    weight, total = weights[i * inputs + j], _ZERO
                    for row in range(rows):
                        total += gradient[row] * source[row]
                        earlier[row] += weight * gradient[row]
                    of_weights[i * inputs + j] = total


@functools.cache
def passes() -> tuple[Any, Any]:
    """The compiled forward and backward pass."""
    cube = numba.float32[:, :, ::1]
    signature = numba.void(numba.int64[:, ::1], numba.float32[::1], cube, cube)
    forward, backward = (compile_loop(f, f.__name__, signature) for f in (_forward, _backward))
    return forward, backward
