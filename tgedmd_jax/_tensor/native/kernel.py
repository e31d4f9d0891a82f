"""The one kernel. For each tile t, item i and row a:

    out[t, i, a, :] (+)= Σ_k left[t, i, a, k] · Σ_u mix[t, i, k, u] · right[t, i, k, u, :]

The sums over a and u are written out, so that each row's total has a register of its own.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .assembler import Assembler, Value


class Form(NamedTuple):
    """The parameters that are fixed when the kernel is compiled. Strides are in bytes."""

    dtype: np.dtype
    rows: int
    terms: int  # Or 0, for the plain product of `left` and `right`.
    out_row: int
    left_row: int
    mix_term: int
    right_term: int
    mix_varies: bool  # With k.


class Operand(NamedTuple):
    """An address, and its strides."""

    address: Value
    tile: Value
    item: Value
    k: Value
    vector: Value


class Extent(NamedTuple):
    """The parameters read at run time. A step is a kernel's address, these, and four operands."""

    items: Value
    depth: Value
    vectors: Value
    block: Value  # So many k at a time, to keep their part of `right` in the nearest cache.
    growth: Value  # The items that each further vector adds. Fewer than all make a triangle.
    add: Value


_STEP = 1 + len(Extent._fields) + 4 * len(Operand._fields)
ADDRESSES = slice(1 + len(Extent._fields), _STEP, len(Operand._fields))


@functools.cache
def kernel(form: Form) -> int:
    """The address of a function of a step's address and a tile's number."""
    code = Assembler(2, form.dtype)
    (step, tile), places = code.arguments, iter(range(1, _STEP))
    extent = Extent(*(code.word(step, next(places)) for _ in Extent._fields))
    out, left, mix, right = (
        Operand(*(code.word(step, next(places)) for _ in Operand._fields)) for _ in range(4)
    )

    def one_item(first: Value, vector: Value, item: Value) -> None:
        def at(operand: Operand, k: Value | int) -> Value:
            return code.offset(
                operand.address, *zip((tile, item, k, vector), operand[1:], strict=True)
            )

        def mixture(k: Value | int) -> list[Value]:
            address = at(mix, k)
            return [code.spread(address, u * form.mix_term) for u in range(form.terms)]

        def add_term(k: Value, *totals: Value) -> list[Value]:
            rows, terms = at(left, k), at(right, k)
            entry = None if form.terms else code.load(terms, 0)
            for u, share in enumerate(fixed or mixture(k)):
                entry = code.multiply_add(share, code.load(terms, u * form.right_term), entry)
            return [
                code.multiply_add(code.spread(rows, a * form.left_row), entry, total)
                for a, total in enumerate(totals)
            ]

        fixed, target = None if form.mix_varies else mixture(0), at(out, 0)
        begun = code.build.icmp_signed("!=", code.build.or_(extent.add, first), first.type(0))
        shifts = [a * form.out_row for a in range(form.rows)]
        totals = [code.build.select(begun, code.load(target, s), code.zero) for s in shifts]
        last = code.least(extent.depth, code.build.add(first, extent.block))
        for total, shift in zip(code.loop(first, last, add_term, totals), shifts, strict=True):
            code.store(total, target, shift)

    def one_vector(first: Value, vector: Value) -> None:
        items = code.least(extent.items, code.offset(extent.growth, (vector, extent.growth)))
        code.loop(0, items, functools.partial(one_item, first, vector))

    def one_block(first: Value) -> None:
        code.loop(0, extent.vectors, functools.partial(one_vector, first))

    code.loop(0, extent.depth, one_block, step=extent.block)
    return code.finish()


@functools.cache
def driver() -> Callable[[int, int, int], None]:
    """A function of a table's address, its steps and the tiles: all steps on each tile in turn."""
    code = Assembler(3, np.dtype(float))
    table, steps, tiles = code.arguments

    def one_step(tile: Value, index: Value) -> None:
        step = code.offset(table, (index, 8 * _STEP))
        code.call(code.word(step, 0), step, tile)

    with code.without_subnormals():
        code.loop(0, tiles, lambda tile: code.loop(0, steps, functools.partial(one_step, tile)))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(code.finish())  # It frees the GIL.
