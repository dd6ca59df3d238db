"""How kernels are compiled, chosen and cached.

This folder uses private parts of Numba, so pyproject.toml caps Numba at the newest minor release that is tested.
Those that this module uses only make the first run and the start-up quicker, and are passed over where they are absent.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numba
import platformdirs
from numba.core import event
from numba.extending import overload, register_jitable

from ..errors import InputError
from .packing import address_type
from .sources import kernel_sources

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but orhorls's kernels use vector instructions and cannot run uncompiled. "
        "Unset it, or set it to 0."
    )


def _known_options(**options: Any) -> dict[str, Any]:
    """Those of the undocumented compiler options that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Without Numba's runtime a kernel cannot allocate, and pays for no reference counts.
# There is no fastmath: NaN marks missing values, and the vector code is explicit.
_OPTIONS = {"error_model": "numpy", **_known_options(_nrt=False, no_rewrites=True, no_cfunc_wrapper=True)}
_BY_ADDRESS = _known_options(no_cfunc_wrapper=False)
try:
    from .passes import HelperCompiler, KernelCompiler

    _KERNEL, _SHARED = (_OPTIONS | {"pipeline_class": each} for each in (KernelCompiler, HelperCompiler))
except ImportError:
    _KERNEL = _SHARED = _OPTIONS
_INLINED = _SHARED | _known_options(forceinline=True)


def inline(function: Function) -> Function:
    """Make `function` callable from kernels, which inline it."""
    return register_jitable(**_INLINED)(function)


def shared(function: Function) -> Function:
    """The same for a large function with several callers, which is compiled once."""
    return register_jitable(**_SHARED)(function)


def implements(generic: Callable[..., Any], state: type) -> Callable[[Function], Function]:
    """Register the body of `generic` for a first argument of the named tuple class `state`.

    The choice is made while compiling, so a kernel holds only the code that its method needs and,
    unlike one that takes functions as arguments, can be cached.
    """

    def register(function: Function) -> Function:
        @functools.wraps(function)
        def choose(*types: Any) -> Function | None:
            return function if getattr(types[0], "instance_class", None) is state else None

        overload(generic, jit_options=_INLINED, strict=False)(choose)
        return function

    return register


@functools.cache
def kernel(function: Function, variant: str = "", by_address: bool = False) -> Function:
    """Compile `function` at its first call from Python, and keep the result on disk if possible.

    A function that is called with several types needs a `variant` name for each. Processes that add
    different signatures to one Numba cache at the same time can leave it pointing at the wrong code.
    """
    folder, options = cache_folder(), _KERNEL | (_BY_ADDRESS if by_address else {"nogil": True})
    with _configured(**({"CACHE_DIR": str(folder / variant)} if folder else {})):
        dispatcher = numba.njit(cache=folder is not None, **options)(function)
    with contextlib.suppress(AttributeError):
        _tolerate_cache_faults(dispatcher._cache)
    return dispatcher


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(numba.types.int64 if each is int else address_type(each) for each in arguments)


_entries: dict[tuple[Any, str], Any] = {}
_waits: list[Callable[[str], None]] = []


def entry(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """`function`, compiled for `arguments`: `int`, or tuples, packed or not. It takes addresses, and checks nothing."""
    if (function, "") not in _entries:
        _entries[function, ""] = kernel(function).compile(_signature(arguments))
    return _entries[function, ""]


def step_address(function: Callable[..., Any], variant: str, *arguments: Any) -> int:
    """The same as an address for `packing.call`. `variant` names the types of the arguments."""
    if (function, variant) not in _entries:
        for wait in _waits:
            wait(variant)
        dispatcher: Any = kernel(function, variant, by_address=True)
        dispatcher.compile(signature := _signature(arguments))
        try:
            compiled = dispatcher.overloads[signature]
            found = compiled, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)
        except AttributeError:
            found = None, 0
        if not found[1]:
            wrapper = numba.cfunc(numba.types.int64(*signature), error_model="numpy")(function)
            found = wrapper, wrapper.address
        _entries[function, variant] = found
    return _entries[function, variant][1]


@contextlib.contextmanager
def compiled_elsewhere(wait: Callable[[str], None]) -> Iterator[None]:
    """Inside the block, call `wait` with a step's variant before looking for it in the cache."""
    _waits.append(wait)
    try:
        yield
    finally:
        _waits.remove(wait)


def is_cached(variant: str, name: str = "") -> bool:
    """Whether the cache holds a kernel of that variant whose name starts so. It is a hint, not a promise."""
    folder = cache_folder()
    return folder is not None and any((folder / variant).glob(f"*/{name}*.nbc"))


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Change Numba's settings for our kernels alone, and not for a program that imports this package."""
    previous = {name: getattr(numba.config, name) for name in settings if hasattr(numba.config, name)}
    vars(numba.config).update({name: settings[name] for name in previous})
    try:
        yield
    finally:
        vars(numba.config).update(previous)


def _tolerate_cache_faults(cache: Any) -> None:
    """A full disk or a damaged cache file costs a compilation, not the run."""
    load, save = cache.load_overload, cache.save_overload

    def load_overload(signature: Any, context: Any) -> Any:
        try:
            # Numba's own loader first imports all of its compiler, a third of a short run's time.
            # Finished code needs only the runtime's symbols.
            with contextlib.suppress(ImportError, AttributeError, TypeError):
                from numba.core.runtime import rtsys

                rtsys.initialize(context)
                return cache._load_overload(signature, context)
            return load(signature, context)
        except Exception:
            return None

    def save_overload(*arguments: Any) -> None:
        try:
            save(*arguments)
        except Exception:
            with contextlib.suppress(OSError, AttributeError):
                os.unlink(cache._cache_file._index_path)

    cache.load_overload, cache.save_overload = load_overload, save_overload


@contextlib.contextmanager
def on_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` whenever a kernel has to be compiled inside the block."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            announce()

        def on_end(self, _: Any) -> None:
            """Nothing is said at the end."""

    with event.install_listener("numba:compile", Listener()):
        yield


@contextlib.contextmanager
def stopwatch(report: Callable[[float], None]) -> Iterator[None]:
    """Report the seconds that the block took, less those that went into compiling or loading kernels."""
    compiling, began = event.TimingListener(), time.perf_counter()
    with event.install_listener("numba:compiler_lock", compiling):
        yield
    report(time.perf_counter() - began - (compiling.duration if compiling.done else 0.0))


def source_digest() -> str:
    """A digest of all that kernels are made from. Numba itself watches only a kernel's own file."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version} {llvmlite.binding.get_host_cpu_name()}".encode())
    for path in kernel_sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@functools.cache
def cache_folder() -> Path | None:
    """The first writeable place for compiled kernels, or None where there is none."""
    for root in (lambda: os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir, _private_temporary):
        try:
            if (place := root()) and not place.startswith("~"):
                folder = Path(place, "orhorls", source_digest())
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        except (OSError, RuntimeError):
            continue
    return None


def _private_temporary() -> str | None:
    """A temporary folder that only this user can write to: cache files are code."""
    if not hasattr(os, "getuid"):
        return tempfile.gettempdir()
    folder = Path(tempfile.gettempdir(), f"orhorls-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    return str(folder) if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None
