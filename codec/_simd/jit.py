"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import logging
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import caching, codegen, compiler, event

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: the decoder must round exactly as the encoder did, on any CPU.
# No runtime: kernels never allocate, and so need not count references inside their loops.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
# Windows has no user ids, and reports 0 for every file.
_USER = os.getuid() if hasattr(os, "getuid") else 0


def kernel(function: Function) -> Function:
    """Compile on first use, for calls from Python. The call releases the GIL."""
    return _cached(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """One that keeps the GIL, since getting it back from another thread would take longer."""
    return _cached(function, nogil=False)


def _cached(function: Function, nogil: bool) -> Function:
    compiled = numba.njit(function, nogil=nogil, pipeline_class=_Compiler, **_OPTIONS)
    if root := _cache_root():
        # Numba's own cache misses changes to the modules that a kernel calls into.
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(root / _fingerprint())
        try:
            # Where the folder cannot be made, as on a full disk, the kernel goes without.
            with suppress(OSError, RuntimeError):
                compiled._cache = _HealingCache(function)
        finally:
            numba.config.CACHE_DIR = usual
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile as part of the kernels that call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": _InlineCompiler}
    compiled = numba.njit(function, **options, **_OPTIONS)
    # Numba would compile it again for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(
        tuple(map(numba.types.unliteral, args)), kws
    )
    return cast(Function, compiled)


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """LLVM would unroll every short loop, which for vectors gains nothing and compiles slowly.

    Loops of constant length are still unrolled.
    """

    def add_ir_module(self, module: ir.Module) -> None:
        rolled = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        for function in module.functions:
            loops: dict[ir.Block, ir.MDValue] = {}
            for index, block in enumerate(function.blocks):
                for target in set(function.blocks[: index + 1]) & _successors(block):
                    if target not in loops:
                        loops[target] = loop = ir.MDValue(module, (), str(len(module.metadata)))
                        loop.operands = (loop, rolled)
                    block.terminator.set_metadata("llvm.loop", loops[target])
        super().add_ir_module(module)


def _successors(block: ir.Block) -> set[ir.Block]:
    operands = block.terminator.operands if block.terminator else ()
    return {operand for operand in operands if isinstance(operand, ir.Block)}


class _InlineLibrary(_Library):
    """Numba would optimise each function and make its machine code, and again in every caller."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and b"alwaysinline" in b" ".join(function.attributes):
                function.linkage = "available_externally"


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    library: type[_Library] = _Library

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _InlineCompiler(_Compiler):
    library = _InlineLibrary


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Numba does not sync its files, so a power cut can leave them empty or full of zeros.

    A file that is damaged counts as absent: the kernel is compiled again, and the file replaced.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            digest, content = super().load(key)
            if hashlib.sha256(content).digest() == digest:
                stored_key, data = pickle.loads(content)
                return data if stored_key == key else None
        return None

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # Unpickling damage fails in many ways.
            return {}


class _HealingCache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, data: Any) -> None:
        """A full or failing disk costs only the time to compile again."""
        with suppress(OSError):
            super().save_overload(signature, data)


@cache
def _fingerprint() -> str:
    """Changes with any module of the codec, and with bounds checking."""
    digest = hashlib.sha256(b"checked" if numba.config.BOUNDSCHECK else b"")
    for module in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(module.read_bytes())
    return digest.hexdigest()[:16]


def _cache_candidates() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            yield Path(os.environ[variable], "todpack")
    with suppress(RuntimeError):
        yield Path.home() / ".cache" / "todpack"
    with suppress(OSError):
        yield Path(tempfile.gettempdir(), f"todpack-{_USER}")


@cache
def _cache_root() -> Path | None:
    for folder in _cache_candidates():
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code that will be run, so it must be the user's own.
            if folder.lstat().st_uid == _USER and os.access(folder, os.W_OK):
                return folder
    return None


class _CompileNotice(event.Listener):  # type: ignore[misc]
    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("todpack.codec."):
            self.given = True
            logging.getLogger("todpack").warning(
                "todpack is compiling its kernels for this machine, each when it is first needed: "
                "about a minute in all, on a free core"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
