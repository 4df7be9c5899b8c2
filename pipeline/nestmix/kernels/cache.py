"""The cache of object code. A folder that cannot be written to is still read; with none, each process compiles."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import sys
import uuid
from pathlib import Path
from typing import Any

_KERNEL_IMPORT = re.compile(
    rb"^from (nestmix\.(?:kernels\.\w+|model\.families\.\w+|[\w.]*kernels)) import", re.MULTILINE
)
_NUMBA_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "BOUNDSCHECK", "DISABLE_INTEL_SVML")


@functools.cache
def _processor() -> tuple[str, str]:
    """This processor and its features, unless Numba's variables ask for code that also runs on others."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        features = binding.get_host_cpu_features().flatten()
        if os.environ.get("NUMBA_ENABLE_AVX", "").strip() == "0" and "+avx" in features:
            # Coming last, this also turns off all that builds on AVX.
            features += ",-avx"
    return name or binding.get_host_cpu_name(), features


def target_machine() -> Any:
    from llvmlite import binding

    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


@functools.cache
def cache_folders() -> list[Path]:
    """The folders of object code, in order of preference.

    Their name is a hash of all that shapes every kernel's code, so that none is ever stale.
    """
    import llvmlite
    from llvmlite import binding

    shaping = ("cache", "compiler", "conventions", "lane_compiler", "loader")
    sources = [Path(__file__).with_name(f"{name}.py") for name in shaping]
    settings = [os.environ.get(f"NUMBA_{name}") for name in _NUMBA_SETTINGS]
    toolchain = (_processor(), binding.get_process_triple(), llvmlite.__version__, _numba_version(), settings)
    name = digest(b"".join([repr(toolchain).encode(), *(path.read_bytes() for path in sources)])).hex()[:16]
    chosen = os.environ.get("NESTMIX_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(root, name) for root in (chosen, os.path.isabs(home) and Path(home, "nestmix")) if root]


@functools.cache
def source_digest(module: str) -> bytes:
    """A hash of a kernel's file, and of the files of kernels and families that it imports from."""
    path = getattr(sys.modules.get(module), "__file__", None)
    source = Path(path).read_bytes() if path else uuid.uuid4().bytes
    return digest(b"".join([source, *(source_digest(name.decode()) for name in _KERNEL_IMPORT.findall(source))]))


def _numba_version() -> list[bytes]:
    """The file that states Numba's version, since importing Numba to ask would cost more than a small fit."""
    package = importlib.util.find_spec("numba")
    folders = package.submodule_search_locations if package else None
    return [path.read_bytes() for folder in folders or () for path in Path(folder).glob("_version.py")]


def digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def cached(name: str) -> bytes | None:
    """The object code saved under this name, if its checksum holds."""
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if content[:32] == digest(content[32:]):
                return content[32:]
    return None


def save(name: str, code: bytes) -> None:
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            temporary = folder / uuid.uuid4().hex
            temporary.write_bytes(digest(code) + code)
            temporary.replace(folder / name)
            return
