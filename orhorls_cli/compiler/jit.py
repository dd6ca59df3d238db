"""This module compiles the *kernels* (the numerical functions) with Numba, and caches the machine code on disk.

- `kernel` compiles a function that Python calls with ordinary arguments.
- `entry` compiles one that Python calls with the addresses of packed tuples, which is far quicker to call.
- `step_address` compiles a *step*, which is a function that another kernel calls by its address.
- `inline`, `shared` and `implements` mark the functions that only kernels call.

The cache is named by a digest of the kernels, the compiler and every file that they import. An edit to any of those
files makes everything compile again.

This folder uses private parts of Numba, so pyproject.toml caps Numba at the newest minor release that is tested.
The private parts that this module uses only speed up the first run and the start-up, and are skipped where absent.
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
"""The type of a function that a decorator hands back with its signature unchanged."""

_DIGEST_LENGTH = 16
"""The number of hexadecimal digits of the sources' digest that name the cache's folder."""
_GROUP_AND_OTHER_BITS = 0o077
"""The permission bits that give users other than a folder's owner any access to it."""

if numba.config.DISABLE_JIT:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but orhorls's kernels use vector instructions and cannot run uncompiled. "
        "Unset it, or set it to 0."
    )


def _known_options(**options: Any) -> dict[str, Any]:
    """Return those of the undocumented compiler `options` that the installed Numba has."""
    try:
        # This module is private, so a later Numba may not have it.
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_COMMON_OPTIONS = {"error_model": "numpy", **_known_options(_nrt=False, no_rewrites=True, no_cfunc_wrapper=True)}
"""Numba's options for all compiled code.

Without Numba's runtime (`_nrt`), compiled code cannot allocate, and pays for no reference counts. `fastmath` stays off,
because NaN marks missing values and the vector code is explicit.
"""
_BY_ADDRESS_OPTIONS = _known_options(no_cfunc_wrapper=False)
"""The extra option that gives a compiled function a C entry point, so that others can call it by its address."""

try:
    # `passes` imports private parts of Numba. Where those are missing, Numba's own compiler is used.
    from .passes import HelperCompiler, KernelCompiler

    _KERNEL_OPTIONS = _COMMON_OPTIONS | {"pipeline_class": KernelCompiler}
    """Numba's options for a compiled function that gets machine code of its own."""
    _HELPER_OPTIONS = _COMMON_OPTIONS | {"pipeline_class": HelperCompiler}
    """Numba's options for a function that only other compiled functions call."""
except ImportError:
    _KERNEL_OPTIONS = _COMMON_OPTIONS
    _HELPER_OPTIONS = _COMMON_OPTIONS
_INLINE_OPTIONS = _HELPER_OPTIONS | _known_options(forceinline=True)
"""Numba's options for a function whose body is copied into each compiled function that calls it."""

_entries: dict[tuple[Any, str], Any] = {}
"""What `entry` and `step_address` have compiled in this process, by (function, name for its argument types)."""
_waits: list[Callable[[str], None]] = []
"""The callbacks of the open `compiled_elsewhere` blocks.

Each takes the name of a set of argument types, and waits until another process has compiled the code for it.
"""


def inline(function: Function) -> Function:
    """Decorate `function` so that Numba-compiled code can call it. Its body is copied into each of its callers."""
    return register_jitable(**_INLINE_OPTIONS)(function)


def shared(function: Function) -> Function:
    """Decorate `function` so that Numba-compiled code can call it, without forcing a copy of its body into each caller.

    Use this in place of `inline` for a large function with several callers, so that it is compiled only once.
    """
    return register_jitable(**_HELPER_OPTIONS)(function)


def implements(generic: Callable[..., Any], state: type) -> Callable[[Function], Function]:
    """Return a decorator that makes a function the body of `generic` when its first argument is of the class `state`.

    `state` is a named tuple class. The choice is made while compiling, so a compiled caller holds only the body that it
    needs and, unlike one that takes functions as arguments, can be cached.
    """

    def register(function: Function) -> Function:
        @functools.wraps(function)
        def choose(*argument_types: Any) -> Function | None:
            first_class = getattr(argument_types[0], "instance_class", None)
            return function if first_class is state else None

        overload(generic, jit_options=_INLINE_OPTIONS, strict=False)(choose)
        return function

    return register


@functools.cache
def kernel(function: Function, variant: str = "", by_address: bool = False) -> Function:
    """Return `function` as a *kernel*: Numba compiles it at its first call, and caches it on disk if possible.

    A function that is called with several sets of types needs a `variant` name for each, which gets its own cache
    folder. Processes that add different signatures to one Numba cache at once can leave it pointing at the wrong code.
    `by_address` gives the kernel a C entry point for other kernels to call. Otherwise it releases the GIL as it runs.
    """
    folder = cache_folder()
    call_options = _BY_ADDRESS_OPTIONS if by_address else {"nogil": True}
    options = _KERNEL_OPTIONS | call_options
    settings = {"CACHE_DIR": str(folder / variant)} if folder else {}
    with _numba_settings(**settings):
        dispatcher = numba.njit(cache=folder is not None, **options)(function)
    with contextlib.suppress(AttributeError):
        _tolerate_cache_faults(dispatcher._cache)
    return dispatcher


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return Numba's type for each of `arguments`: int64 for the class `int`, and an address for a named tuple."""
    return tuple(numba.types.int64 if argument is int else address_type(argument) for argument in arguments)


def entry(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Return `function` compiled for Python to call with integers and the addresses of packed tuples.

    A packed tuple is a named tuple that `packing.Packed` has laid out in memory. Each of `arguments` gives the type of
    one parameter: either the class `int`, or an example of a named tuple, packed or not. Later calls of `entry` for the
    same function return the first result, whatever their `arguments` are. The compiled function checks none of its
    arguments.
    """
    key = (function, "")
    if key not in _entries:
        _entries[key] = kernel(function).compile(_signature(arguments))
    return _entries[key]


def step_address(function: Callable[..., Any], variant: str, *arguments: Any) -> int:
    """Return the address of `function`'s machine code, for other compiled code to call through `packing.call`.

    Each of `arguments` gives the type of one parameter: either the class `int`, or an example of a named tuple (bare,
    or in a `packing.Packed`), which will be passed by its address. `variant` is a name for that set of types. Each
    variant of a function is compiled and cached separately.
    """
    key = (function, variant)
    if key not in _entries:
        for wait in _waits:
            wait(variant)
        _entries[key] = _compile_step(function, variant, _signature(arguments))
    _, address = _entries[key]
    return address


def _compile_step(function: Callable[..., Any], variant: str, signature: tuple[Any, ...]) -> tuple[Any, int]:
    """Compile `function` with a C entry point. Return an object that keeps the code alive, and the code's address."""
    dispatcher: Any = kernel(function, variant, by_address=True)
    dispatcher.compile(signature)
    with contextlib.suppress(AttributeError):
        compiled = dispatcher.overloads[signature]
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)
        if address:
            return compiled, address
    # This Numba lacks the private parts above. Its public `cfunc` gives an address too, but compiles in every process.
    wrapper = numba.cfunc(numba.types.int64(*signature), error_model="numpy")(function)
    return wrapper, wrapper.address


@contextlib.contextmanager
def compiled_elsewhere(wait: Callable[[str], None]) -> Iterator[None]:
    """Make `step_address` call `wait(variant)` before it looks for code in the disk cache, inside this `with` block.

    `variant` is the name of a set of argument types. `wait` should return once another process that is compiling for
    those types has finished.
    """
    _waits.append(wait)
    try:
        yield
    finally:
        _waits.remove(wait)


def is_cached(variant: str, name: str = "") -> bool:
    """Return True if the disk cache has a compiled function whose "module.function" starts with `name`.

    `variant` names its set of argument types, as for `kernel`. The answer is only a hint, because the file may turn out
    to be damaged or to hold another signature.
    """
    folder = cache_folder()
    if folder is None:
        return False
    return any((folder / variant).glob(f"*/{name}*.nbc"))


@contextlib.contextmanager
def _numba_settings(**settings: Any) -> Iterator[None]:
    """Change entries of `numba.config` inside the block only, so that the rest of the program keeps its settings.

    A setting that the installed Numba does not have is skipped.
    """
    previous = {name: getattr(numba.config, name) for name in settings if hasattr(numba.config, name)}
    vars(numba.config).update({name: settings[name] for name in previous})
    try:
        yield
    finally:
        vars(numba.config).update(previous)


def _tolerate_cache_faults(cache: Any) -> None:
    """Patch a Numba dispatcher's `cache`, so that a full disk or a damaged file costs a compilation, not the run."""
    numba_load = cache.load_overload
    numba_save = cache.save_overload

    def load_overload(signature: Any, context: Any) -> Any:
        """Return the cached code for `signature`, or None if it is absent or cannot be read."""
        try:
            # Numba's own loader first imports all of its compiler, which takes a third of a short run's time.
            # Finished code needs only the runtime's symbols. The shortcut uses private parts, which may be missing.
            with contextlib.suppress(ImportError, AttributeError, TypeError):
                from numba.core.runtime import rtsys

                rtsys.initialize(context)
                return cache._load_overload(signature, context)
            return numba_load(signature, context)
        except Exception:
            return None

    def save_overload(*arguments: Any) -> None:
        """Save compiled code. If that fails, delete the cache's index, which may be damaged or name a missing file."""
        try:
            numba_save(*arguments)
        except Exception:
            with contextlib.suppress(OSError, AttributeError):
                os.unlink(cache._cache_file._index_path)

    cache.load_overload = load_overload
    cache.save_overload = save_overload


@contextlib.contextmanager
def on_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` each time that Numba starts to compile a function inside this `with` block."""

    class CompileListener(event.Listener):
        """A listener for Numba's events that calls `announce` when a compilation starts."""

        def on_start(self, _: Any) -> None:
            announce()

        def on_end(self, _: Any) -> None:
            """Do nothing. Numba requires every listener to have this method."""

    with event.install_listener("numba:compile", CompileListener()):
        yield


@contextlib.contextmanager
def stopwatch(report: Callable[[float], None]) -> Iterator[None]:
    """Call `report` with the seconds that this `with` block took, less those spent in Numba's compiler or cache."""
    compile_timer = event.TimingListener()
    started = time.perf_counter()
    with event.install_listener("numba:compiler_lock", compile_timer):
        yield
    elapsed = time.perf_counter() - started
    compile_seconds = compile_timer.duration if compile_timer.done else 0.0
    report(elapsed - compile_seconds)


def source_digest() -> str:
    """Return a hex digest of the compiled code's sources, the Numba and Python versions, and the processor's model.

    The cache needs this because Numba itself notices a change only in a compiled function's own file.
    """
    environment = f"{numba.__version__} {sys.version} {llvmlite.binding.get_host_cpu_name()}"
    digest = hashlib.sha256(environment.encode())
    for path in kernel_sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]


@functools.cache
def cache_folder() -> Path | None:
    """Create and return the folder for Numba's machine code, or return None if no place for it can be written to.

    The places are tried in this order: $NUMBA_CACHE_DIR, the user's cache folder, and a private temporary folder.
    """
    root_finders = (lambda: os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir, _private_temporary_folder)
    for find_root in root_finders:
        try:
            root = find_root()
            # A path keeps its leading "~" when the user has no home folder to put in its place.
            if not root or root.startswith("~"):
                continue
            folder = Path(root, "orhorls", source_digest())
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()  # This raises OSError if the folder cannot be written to.
            return folder
        except (OSError, RuntimeError):
            continue
    return None


def _private_temporary_folder() -> str | None:
    """Return a temporary folder that only this user can use, or None if the folder of that name is not private.

    Cache files are code that gets run, so nobody else may be able to write them.
    """
    if not hasattr(os, "getuid"):
        return tempfile.gettempdir()  # On Windows, each user has a temporary folder of their own.
    folder = Path(tempfile.gettempdir(), f"orhorls-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    is_private = status.st_uid == os.getuid() and not status.st_mode & _GROUP_AND_OTHER_BITS
    return str(folder) if is_private else None
