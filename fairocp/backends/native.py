"""A CasADi function that is called very often, as machine code from Numba's own compiler.

CasADi interprets its formulas. The machine code does the same operations in the same order, so
its results are the same to the last digit.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator

import casadi as ca

from fairocp.arrays import Array

CALLS_TO_REPAY = 4000
"""Compiling takes about as long as this many interpreted calls, so it waits for as many."""

_OPERATIONS = {
    ca.OP_ADD: "fadd double {0}, {1}",
    ca.OP_SUB: "fsub double {0}, {1}",
    ca.OP_MUL: "fmul double {0}, {1}",
    ca.OP_DIV: "fdiv double {0}, {1}",
    ca.OP_NEG: "fneg double {0}",
    ca.OP_SQ: "fmul double {0}, {0}",
    ca.OP_TWICE: "fadd double {0}, {0}",
    ca.OP_INV: "fdiv double 1.0, {0}",
}
_FUNCTIONS = {
    ca.OP_EXP: "exp",
    ca.OP_LOG: "log",
    ca.OP_SQRT: "sqrt",
    ca.OP_TANH: "tanh",
    ca.OP_POW: "pow",
    ca.OP_CONSTPOW: "pow",
}
"""Of the C library. A function with any other operation stays interpreted."""


class Evaluation:
    """`run()` evaluates a function with one dense output, from these arrays and into `output`."""

    def __init__(self, function: ca.Function, inputs: list[Array], output: Array) -> None:
        self._function, self._arrays = function, [*inputs, output]
        self._buffer, self._interpret = function.buffer()
        for at, array in enumerate(inputs):
            self._buffer.set_arg(at, array.data)
        self._buffer.set_res(0, output.data)
        self._calls = 0
        self.run: Callable[[], object] = self._count

    def _count(self) -> None:
        self._calls += 1
        if self._calls == CALLS_TO_REPAY:
            self.run = self._compiled() or self._interpret
        self._interpret()

    def _compiled(self) -> Callable[[], object] | None:
        from llvmlite import binding  # A short run never needs it.

        function = self._function
        operations = [function.instruction_id(k) for k in range(function.n_instructions())]
        known = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, *_OPERATIONS, *_FUNCTIONS}
        if not known.issuperset(operations):
            return None
        try:
            binding.check_jit_execution()
        except OSError:  # The system forbids a program to make code.
            return None
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_default_triple().create_target_machine(opt=0, jit=True)
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        called = {_FUNCTIONS[one] for one in operations if one in _FUNCTIONS}
        addresses = {name: binding.address_of_symbol(name) for name in called}
        if not all(addresses.values()):
            return None
        body = "\n".join(self._statements(operations, addresses))
        self._engine.add_module(binding.parse_assembly(f"define void @run() {{\n{body}\n}}"))
        return ctypes.PYFUNCTYPE(None)(self._engine.get_function_address("run"))

    def _statements(self, operations: list[int], addresses: dict[str, int]) -> Iterator[str]:
        """In LLVM's assembly language. `held` names what is in each of CasADi's registers."""
        function, held = self._function, dict[int, str]()
        for k, operation in enumerate(operations):
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                yield f"store double {held[sources[0]]}, ptr {_entry(self._arrays[-1], targets[1])}"
                continue
            name = f"%v{k}"
            if operation == ca.OP_CONST:
                name = "0x" + struct.pack(">d", function.instruction_constant(k)).hex()
            elif operation == ca.OP_INPUT:
                yield f"{name} = load double, ptr {_entry(self._arrays[sources[0]], sources[1])}"
            elif operation in _OPERATIONS:
                yield f"{name} = " + _OPERATIONS[operation].format(*map(held.get, sources))
            else:
                arguments = ", ".join(f"double {held[one]}" for one in sources)
                callee = _pointer(addresses[_FUNCTIONS[operation]])
                yield f"{name} = call double {callee}({arguments})"
            held[targets[0]] = name
        yield "ret void"


def _pointer(address: int) -> str:
    return f"inttoptr (i64 {address} to ptr)"


def _entry(array: Array, at: int) -> str:
    return _pointer(array.ctypes.data + at * array.itemsize)
