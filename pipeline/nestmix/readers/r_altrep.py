"""R's compact forms of vectors (ALTREP), expanded as R does.

rdata's own expansions read NA as the text "nan", write the integer 100000 as "1e+05", and cut falling sequences short.
"""

import math
import struct
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

# R's NA is the NaN that has this number in its lower 32 bits.
_NA_PAYLOAD = 1954
_SIGNIFICANT_DIGITS = 15


def constructors(parser: Any, check_size: Callable[[int], None]) -> Mapping[bytes, Any]:
    """The expansions, for `rdata.parser`. `check_size` is told the bytes that a sequence will take, beforehand."""
    return dict(parser.DEFAULT_ALTREP_MAP) | {
        b"deferred_string": partial(_numbers_as_text, parser),
        b"compact_intseq": partial(_sequence, parser, check_size, "INT", np.int32),
        b"compact_realseq": partial(_sequence, parser, check_size, "REAL", np.float64),
    }


def _info(parser: Any, kind: str) -> Any:
    return parser.RObjectInfo(parser.RObjectType[kind], object=False, attributes=False, tag=False, gp=0, reference=0)


def _sequence(parser: Any, check_size: Callable[[int], None], kind: str, dtype: type, state: Any) -> tuple[Any, Any]:
    length, first, step = state.value
    check_size(8 * int(length))
    return _info(parser, kind), (first + step * np.arange(int(length))).astype(dtype)


def _numbers_as_text(parser: Any, state: Any) -> tuple[Any, list[Any]]:
    """The result of as.character(), which R saves as the numbers and its option `scipen`."""
    numbers = state.value[0].value
    scipen = int(state.value[1].value[0])
    stored = np.ma.getdata(numbers)
    spell = str if stored.dtype.kind == "i" else partial(_spelled_as_in_r, scipen=scipen)
    missing = np.ma.getmaskarray(numbers).tolist()
    info = _info(parser, "CHAR")
    texts = (None if absent else spell(number) for number, absent in zip(stored.tolist(), missing, strict=True))
    return _info(parser, "STR"), [parser.RObject(info, text and text.encode(), attributes=None) for text in texts]


def _spelled_as_in_r(number: float, scipen: int) -> str | None:
    if math.isnan(number):
        return None if struct.unpack("<II", struct.pack("<d", number))[0] == _NA_PAYLOAD else "NaN"
    if math.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    if number == 0:
        return "0"
    mantissa, _, exponent = f"{number:.{_SIGNIFICANT_DIGITS - 1}e}".partition("e")
    mantissa = mantissa.rstrip("0")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    fixed, scientific = f"{number:.{max(decimals, 0)}f}", f"{mantissa.rstrip('.')}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + scipen else scientific
