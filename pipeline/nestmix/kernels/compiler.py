"""Numba's side of `loader`: imported only when a kernel is not in the cache."""

import ctypes
import functools
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from nestmix.kernels.conventions import ENTRY, HELPERS, ROUTINES, Kinds, call_address
from nestmix.kernels.lane_compiler import Unoptimized, lane_type, optimize
from nestmix.kernels.lanes import LANE_TYPE

_PUBLIC = {"error_model": "numpy"}
# These leave out Numba's runtime and its wrappers, so that the code can stand alone. Some are private to Numba.
_STANDALONE = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SCALARS = {"int": types.int64, "float": types.float64, "pointer": types.CPointer(types.float64)}


@intrinsic  # type: ignore[untyped-decorator]
def _call(context: Any, address: Any, count: Any, flag: Any, buffer: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[3])(context, builder, arguments[3]).data
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64), ir.IntType(64), data.type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1], arguments[2], data])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, buffer), emit


def _call_address(address: int, count: int, flag: int, buffer: Any) -> None:
    _call(address, count, flag, buffer)


@functools.cache
def _jitted(function: Any, reorder: bool, standalone: bool, pipeline: Any) -> Any:
    """A copy of the function in which every helper that it names is compiled too."""
    function = _call_address if function is call_address else function
    scope = dict(function.__globals__)
    for name in function.__code__.co_names:
        helper = scope.get(name)
        if isinstance(helper, FunctionType) and (helper in HELPERS or helper is call_address):
            scope[name] = _jitted(helper, helper in ROUTINES, standalone, pipeline)
    copy = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, function.__closure__)
    fastmath = {"contract", "reassoc", "nsz"} if reorder else {"contract"}
    private = _STANDALONE | {"forceinline": function not in ROUTINES} if standalone else {}
    return numba.njit(fastmath=fastmath, pipeline_class=pipeline, **_PUBLIC, **private)(copy)


def compile_entry(function: Callable[..., None], kinds: Kinds, reorder: bool, standalone: bool) -> Any:
    """A C function that takes each array as its address followed by its shape."""
    # Kernels call each other by address, which Python cannot do, so NUMBA_DISABLE_JIT does not apply to them.
    disabled = numba.config.DISABLE_JIT
    numba.config.DISABLE_JIT = False
    pipeline = Unoptimized if standalone and _is_large(function, kinds) else Compiler
    try:
        return _compile(_jitted(function, reorder, standalone, pipeline), kinds, pipeline)
    finally:
        numba.config.DISABLE_JIT = disabled


def _has_lanes(kinds: Kinds) -> bool:
    return any(kind.startswith(LANE_TYPE.name) for kind in kinds)


def _is_large(function: Callable[..., None], kinds: Kinds) -> bool:
    """Kernels on lanes, and those made of routines, are optimized once as a whole."""
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    return _has_lanes(kinds) or any(isinstance(helper, FunctionType) and helper in ROUTINES for helper in named)


def _compile(body: Any, kinds: Kinds, pipeline: Any) -> Any:
    """Compile a C entry that rebuilds the arrays from their addresses and shapes, and calls `body`."""
    signature: list[Any] = []
    arguments = []
    for kind in kinds:
        first = len(signature)
        element, _, dimensions = kind.partition(":")
        if dimensions:
            element_type = lane_type if element == LANE_TYPE.name else getattr(types, element)
            signature += [types.CPointer(element_type), *[types.int64] * int(dimensions)]
            shape = "".join(f"a{index}, " for index in range(first + 1, len(signature)))
            arguments.append(f"carray(a{first}, ({shape}))")
        else:
            signature.append(_SCALARS[kind])
            arguments.append(f"a{first}")
    scope = {"carray": numba.carray, "body": body}
    # Numba takes a fixed number of arguments only, so the entry is written out; no text of a user's is in it.
    exec(f"def entry({', '.join(f'a{index}' for index in range(len(signature)))}): body({', '.join(arguments)})", scope)
    return numba.cfunc(types.void(*signature), pipeline_class=pipeline, **_PUBLIC)(scope["entry"])


def object_code(compiled: Any, function: Callable[..., None], kinds: Kinds, machine: Any) -> bytes:
    """The entry as an object file, which may need the C library and nothing else."""
    module = binding.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = ENTRY
    for member in module.functions:
        if member.name != ENTRY and not member.is_declaration:
            member.linkage = "internal"
    if _is_large(function, kinds):
        optimize(module, machine, vectorize=not _has_lanes(kinds))
    # Once nothing else can call them, LLVM sees that the functions never fail, and drops the code that would report it.
    passes = binding.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    needed = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    if foreign := [name for name in needed if not (name.startswith("llvm.") or _in_c_library(name))]:
        raise LookupError(f"the code needs {foreign[0]}")
    return bytes(machine.emit_object(module))


def _in_c_library(name: str) -> bool:
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return not name.startswith(("numba", "NRT", "Py", "_Py")) and hasattr(library, name)
