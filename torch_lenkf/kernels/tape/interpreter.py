"""Runs a tape once: for some chains, on one batch."""

import functools
from typing import Any

import numba
import numpy as np

from torch_lenkf.kernels.compiler import compile_loop
from torch_lenkf.kernels.loops import inlined
from torch_lenkf.kernels.tape import primitives, products
from torch_lenkf.kernels.tape.format import (
    ADDRESS,
    CHAIN_STRIDE,
    CLEARED,
    INSTRUCTION,
    ROW_STRIDE,
    ROWS,
    STRIP,
    WEIGHT,
    Op,
    Tape,
)
from torch_lenkf.kernels.tape.simd import summing
from torch_lenkf.kernels.vector_math import pointer_at

_INTEGERS = np.empty(0, np.int64)


@functools.cache
def tape_type(dtype: type) -> Any:
    """The numba type of a `Tape` that computes in `dtype`."""
    code = np.empty(0, INSTRUCTION)
    return numba.typeof(Tape(code, code, _INTEGERS, np.empty((1, 1), np.int64), np.empty(0, dtype)))


@functools.cache
def interpreter(dtype: type) -> Any:
    """The compiled `run_tape`."""
    batch, chain = numba.int64[::1], numba.int64
    signature = numba.void(tape_type(dtype), batch, chain, chain, numba.float64, numba.float64[::1])
    return compile_loop(run_tape, f"run_tape_{dtype.__name__}", signature, _nrt=False)


def run_tape(tape: Any, batch: Any, low: int, high: int, weight: float, losses: Any) -> None:
    """Run the chains from `low` up to `high` on the rows `batch` of the data.

    Each gradient becomes `weight` times its sum over the rows, and `losses` each chain's mean.
    """
    for chain in range(low, high):
        losses[chain] = 0
        for tensor in range(len(tape.tensors)):
            gradient = _element(tape, tensor, chain, 0)
            for i in range(tape.tensors[tensor, CLEARED]):
                gradient[i] = 0
    for first in range(0, len(batch), ROWS):
        rows = min(ROWS, len(batch) - first)
        _gather(tape, batch, first, rows, weight)
        for chain in range(low, high):
            losses[chain] += _run_block(tape, chain, first, rows) / len(batch)


@inlined
def _padded(rows: int) -> int:
    return (rows + STRIP - 1) // STRIP * STRIP


@inlined
def _register(tape: Any, start: int) -> Any:
    return pointer_at(tape.registers.ctypes.data, start, tape.registers)


@inlined
def _element(tape: Any, tensor: int, chain: int, offset: int) -> Any:
    offset += chain * tape.tensors[tensor, CHAIN_STRIDE]
    return pointer_at(tape.tensors[tensor, ADDRESS], offset, tape.registers)


@inlined
def _gather(tape: Any, batch: Any, first: int, rows: int, weight: float) -> None:
    """Put a block of the data in its registers."""
    weights = _register(tape, WEIGHT)
    for row in range(_padded(rows)):
        weights[row] = weight if row < rows else 0
    numbers = pointer_at(batch.ctypes.data, first, batch)
    for step in tape.inputs:
        column, result = _element(tape, step.tensor, 0, step.offset), _register(tape, step.result)
        width = tape.tensors[step.tensor, ROW_STRIDE]
        for row in range(rows):
            result[row] = column[numbers[row] * width]
        _pad(result, rows)


@inlined
def _pad(register: Any, rows: int) -> None:
    """Padding repeats a real row, so that it is finite wherever the real rows are."""
    last = register[rows - 1]
    for row in range(rows, _padded(rows)):
        register[row] = last


@inlined
def _run_block(tape: Any, chain: int, first: int, rows: int) -> float:
    """Run all instructions, and return the loss summed over the rows."""
    loss, padded = 0.0, _padded(rows)
    registers, lists = _register(tape, 0), pointer_at(tape.lists.ctypes.data, 0, tape.lists)
    for step in tape.instructions:
        if step.op < Op.PRODUCT:
            a, b, c = _register(tape, step.a), _register(tape, step.b), _register(tape, step.c)
            primitives.apply(step.op, _register(tape, step.result), a, b, c, padded)
            continue
        place = _element(tape, step.tensor, chain, step.offset)
        bias = _element(tape, max(step.bias, 0), chain, step.bias_offset)
        if step.op == Op.PRODUCT:
            products.product(step, lists, registers, place, bias, padded)
        elif step.op == Op.OUTER:
            products.outer(step, lists, registers, place, rows)
            for i in range(step.results if step.bias >= 0 else 0):
                bias[i] += products.total(registers, lists[step.result + i], padded)
        elif step.op == Op.ACCUMULATE:
            place[0] += products.total(registers, step.a, padded)
        elif step.op == Op.TOTAL:
            loss += _precise_total(_register(tape, step.a), rows)
        else:
            _copy(tape, step, place, first, rows)
    return loss


@inlined
def _copy(tape: Any, step: Any, place: Any, first: int, rows: int) -> None:
    """The operations that move numbers between a tensor and a register."""
    width = tape.tensors[step.tensor, ROW_STRIDE]
    result, source = _register(tape, step.result), _register(tape, step.a)
    if step.op == Op.BROADCAST:
        value = place[0]
        for row in range(_padded(rows)):
            result[row] = value
    elif step.op == Op.LOAD:
        for row in range(rows):
            result[row] = place[(first + row) * width]
        _pad(result, rows)
    else:
        for row in range(rows):
            place[(first + row) * width] = source[row]


@summing
def _precise_total(register: Any, rows: int) -> float:
    """In double precision, because MCLMC reads small changes in the sum over all the data."""
    total = 0.0
    for row in range(rows):
        total += register[row]
    return total
