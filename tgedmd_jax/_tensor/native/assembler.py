"""Writing a function of loops and vectors, and having LLVM compile it for this CPU."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import llvmlite.binding as llvm
import llvmlite.ir as ir
import numpy as np

Value = Any  # One of LLVM's: an integer, which may be an address in bytes, or a vector.
VECTOR_BYTES = 64  # One line of the cache, on every CPU.
_WORD, _LANE = ir.IntType(64), ir.IntType(32)
_FLUSH = 0x8040  # The bits of x86's control register that make subnormal numbers zero.
_serial = itertools.count()


@functools.cache
def _host() -> tuple[str, str]:
    """The CPU's name and features."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not list their features. The name implies them.
        return llvm.get_host_cpu_name(), ""


@functools.cache
def _engine(cpu: str, features: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(cpu, features, jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


def lanes(dtype: np.dtype) -> int:
    """How many numbers of this type fit in one SIMD vector."""
    return VECTOR_BYTES // dtype.itemsize


def spare_registers() -> int:
    """How many vectors can be summed at once. Without AVX-512 each takes several registers."""
    return 12 if "+avx512f" in _host()[1] else 5


class Assembler:
    """A builder for one LLVM function that takes integers and returns nothing."""

    def __init__(self, arguments: int, dtype: np.dtype) -> None:
        self._number = ir.DoubleType() if dtype.itemsize == 8 else ir.FloatType()
        self._vector = ir.VectorType(self._number, lanes(dtype))
        self._module = ir.Module()
        self._function = ir.Function(self._module, _signature(arguments), f"f{next(_serial)}")
        self._fused = ir.Function(
            self._module,
            ir.FunctionType(self._vector, [self._vector] * 3),
            f"llvm.fmuladd.v{lanes(dtype)}f{8 * dtype.itemsize}",
        )
        self.build: Any = ir.IRBuilder(self._function.append_basic_block())
        self.arguments, self.zero = self._function.args, self._vector(None)

    def offset(self, start: Value | int, *terms: tuple[Value | int, Value | int]) -> Value:
        """start + Σ index·stride."""
        for term in terms:
            start = self.build.add(_word(start), self.build.mul(*map(_word, term)))
        return start

    def least(self, one: Value, other: Value) -> Value:
        return self.build.select(self.build.icmp_signed("<", one, other), one, other)

    def _pointer(self, address: Value, kind: Any, shift: int) -> Value:
        octets = self.build.inttoptr(address, ir.IntType(8).as_pointer())
        return self.build.bitcast(self.build.gep(octets, [_word(shift)]), kind.as_pointer())

    def word(self, address: Value, index: int) -> Value:
        return self.build.load(self._pointer(address, _WORD, 8 * index))

    def load(self, address: Value, shift: int) -> Value:
        return self.build.load(self._pointer(address, self._vector, shift), align=1)

    def spread(self, address: Value, shift: int) -> Value:
        """A vector with the same number in every lane."""
        number = self.build.load(self._pointer(address, self._number, shift), align=1)
        first = self.build.insert_element(self.zero, number, _LANE(0))
        everywhere = ir.VectorType(_LANE, self._vector.count)(None)
        return self.build.shuffle_vector(first, first, everywhere)

    def store(self, vector: Value, address: Value, shift: int) -> None:
        self.build.store(vector, self._pointer(address, self._vector, shift), align=1)

    def multiply_add(self, one: Value, other: Value, total: Value | None) -> Value:
        if total is None:
            return self.build.fmul(one, other)
        return self.build.call(self._fused, [one, other, total])

    def call(self, address: Value, *arguments: Value) -> None:
        function = self.build.inttoptr(address, _signature(len(arguments)).as_pointer())
        self.build.call(function, arguments)

    @contextlib.contextmanager
    def without_subnormals(self) -> Iterator[None]:
        """Flush subnormal numbers, as XLA does. Narrow Gaussians make many, which are slow."""
        if not llvm.get_process_triple().startswith("x86"):
            yield
            return
        build, octets = self.build, ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [octets])
        save, restore = (
            ir.Function(self._module, kind, f"llvm.x86.sse.{verb}mxcsr") for verb in ("st", "ld")
        )
        old, new = build.alloca(_LANE), build.alloca(_LANE)
        build.call(save, [build.bitcast(old, octets)])
        build.store(build.or_(build.load(old), _LANE(_FLUSH)), new)
        build.call(restore, [build.bitcast(new, octets)])
        yield
        build.call(restore, [build.bitcast(old, octets)])

    def loop(
        self,
        start: Value | int,
        stop: Value,
        body: Callable[..., Sequence[Value] | None],
        carried: Sequence[Value] = (),
        step: Value | int = 1,
    ) -> Sequence[Value]:
        """`carried = body(index, *carried)` over a range, which must not be empty."""
        build, before = self.build, self.build.block
        inside, after = build.append_basic_block(), build.append_basic_block()
        build.branch(inside)
        build.position_at_end(inside)
        first = [_word(start), *carried]
        current = [build.phi(value.type) for value in first]
        carried = body(*current) or ()
        index = build.add(current[0], _word(step))
        for phi, old, new in zip(current, first, [index, *carried], strict=True):
            phi.add_incoming(old, before)
            phi.add_incoming(new, build.block)
        build.cbranch(build.icmp_signed("<", index, stop), inside, after)
        build.position_at_end(after)
        return carried

    def finish(self) -> int:
        """The address of the machine code, which stays until the process ends."""
        self.build.ret_void()
        engine = _engine(*_host())
        engine.add_module(llvm.parse_assembly(str(self._module)))
        engine.finalize_object()
        return engine.get_function_address(self._function.name)


def _word(value: Value | int) -> Value:
    return _WORD(value) if isinstance(value, int) else value


def _signature(arguments: int) -> ir.FunctionType:
    return ir.FunctionType(ir.VoidType(), [_WORD] * arguments)
