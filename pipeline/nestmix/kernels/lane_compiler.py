"""Numba's side of `lanes`: their type, and the LLVM instructions for what can be done with them."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import lower_builtin, models, register_model, type_callable

from nestmix.kernels import lanes
from nestmix.kernels.lanes import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)


class _LinkedOnly(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba's engine gets no function, but it must have the variables, since Numba writes to them."""
        whole = self._final_module  # type: ignore[has-type]
        variables = (str(variable) for variable in whole.global_variables if "NumbaEnv" in variable.name)
        self._final_module = binding.parse_assembly("\n".join(variables))
        super()._finalize_final_module()
        self._final_module = whole


class Unoptimized(Compiler):  # type: ignore[misc]
    """Leaves all to `optimize`. Numba would optimize each helper and make its machine code, and then again within each
    caller, which for a large kernel takes most of a minute."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__name__)
        return super().compile_extra(function)


def optimize(module: Any, machine: Any, vectorize: bool) -> None:
    """Optimize the module of a large kernel.

    Loops over lanes are short and are vectors already, so only other kernels `vectorize`.
    """
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = False
    options.loop_interleaving = options.loop_vectorization = vectorize
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


class _LaneType(types.Type):  # type: ignore[misc]
    pass


lane_type = _LaneType("lanes")
register_model(_LaneType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _filled(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _widened(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(_filled(_VECTOR, 0.0), value, _INDEX(0)), [0] * LANES)


def _define(function: Any, result: Any, emit: Callable[..., Any], *signatures: tuple[Any, ...]) -> None:
    """Teach Numba a function of lanes.

    `emit` gets the builder and the arguments, with each float spread over the lanes.
    """

    def result_of(*kinds: Any) -> Any:
        return result if kinds in signatures else None

    # Numba reads the number of arguments from the function that types them.
    typers = (lambda a: result_of(a), lambda a, b: result_of(a, b), lambda a, b, c: result_of(a, b, c))
    type_callable(function)(lambda context: typers[len(signatures[0]) - 1])

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *(_widened(builder, argument) for argument in arguments))

    for signature in signatures:
        lower_builtin(function, *signature)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, *arguments: getattr(builder, name)(*arguments)


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [vector])

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    ones, zeros = _filled(_VECTOR, 1.0), _filled(_VECTOR, 0.0)
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(sign, left, right), ones, zeros)


def _holds(builder: Any, condition: Any) -> Any:
    return builder.fcmp_ordered("!=", condition, _filled(_VECTOR, 0.0))


def _where(builder: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(_holds(builder, condition), chosen, otherwise)


def _every(builder: Any, condition: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("==", builder.bitcast(_holds(builder, condition), bits), bits(-1))


def _total(builder: Any, vector: Any) -> Any:
    """Emit the sum over the lanes, by adding halves."""
    half = LANES
    while half := half // 2:
        vector = builder.fadd(vector, _shuffled(builder, vector, [lane ^ half for lane in range(LANES)]))
    return builder.extract_element(vector, _INDEX(0))


def _two_to(builder: Any, rounded: Any) -> Any:
    """Emit 2ⁿ, by moving n from the low bits of `rounded` into a double's exponent."""
    exponent = builder.add(builder.bitcast(rounded, _BITS), _filled(_BITS, 1023))
    return builder.bitcast(builder.shl(exponent, _filled(_BITS, 52)), _VECTOR)


_ONE = (lane_type,)
_PAIRS = ((lane_type, lane_type), (lane_type, types.float64), (types.float64, lane_type))
for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), lane_type, _instruction(_code), *_PAIRS)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), lane_type, _comparison(_sign), *_PAIRS)
for _function, _name in ((abs, "fabs"), (math.sqrt, "sqrt"), (math.log, "log")):
    _define(_function, lane_type, _intrinsic(_name), _ONE)
_define(operator.neg, lane_type, _instruction("fneg"), _ONE)
_define(lanes.spread, lane_type, lambda builder, vector: vector, (types.float64,))
_define(lanes.where, lane_type, _where, *((lane_type, *pair) for pair in _PAIRS))
_define(lanes.total, types.float64, _total, _ONE)
_define(lanes.every, types.boolean, _every, _ONE)
_define(lanes.two_to, lane_type, _two_to, _ONE)
