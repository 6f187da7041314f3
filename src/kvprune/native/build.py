"""Compiling a kernel for this processor, with the system's clang or that of ziglang, and keeping it."""

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from kvprune.files import atomic_path, cache_folder, check_writable
from kvprune.progress import announced

_FOLDER = Path(__file__).parent
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
_FLAGS = [
    "-O3",
    "-g0",
    "-march=native",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-stack-protector",
    "-shared",
]
# Elsewhere a library cannot be linked without the system's.
_FLAGS += ["-fPIC", "-nostdlib"] if sys.platform == "linux" else []


class BuildError(RuntimeError):
    pass


def library(source: Path, *defines: str) -> ctypes.CDLL:
    """A C file, compiled with these arguments. A process tries each only once."""
    if isinstance(found := _attempt(source, *defines), str):
        raise BuildError(found)
    return found


@cache
def _attempt(source: Path, *defines: str) -> ctypes.CDLL | str:
    try:
        return compiled(source, *defines)
    except BuildError as error:
        return str(error)


def compiled(source: Path, *defines: str) -> ctypes.CDLL:
    recipe = _digest(_sources_and_processor(source.parent) + repr((source.name, defines, _FLAGS)).encode())
    with suppress(OSError):
        for kept in _kept_in().glob(f"kernel-{recipe}-*{_SUFFIX}"):
            # Loading a damaged library can kill the process, so its name also says what it must hold.
            if kept.name == _name(recipe, kept.read_bytes()):
                return ctypes.CDLL(str(kept))
            kept.unlink()
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            built = Path(folder) / f"kernel-{recipe}{_SUFFIX}"
            with announced("Compiling a CPU kernel for this model, once"):
                arguments = [*_FLAGS, *defines, f"-I{_FOLDER}", str(source)]
                if not _by_the_system(arguments, built):
                    _compile(arguments, built)
            with suppress(OSError):  # with nowhere to keep it, each process compiles its own
                content = built.read_bytes()
                with atomic_path(kept := _kept_in() / _name(recipe, content), public=True) as temporary:
                    temporary.write_bytes(content)
                return ctypes.CDLL(str(kept))
            return ctypes.CDLL(str(built))
    except OSError as error:
        raise BuildError(str(error)) from None


def _kept_in() -> Path:
    return Path(os.environ.get("KVPRUNE_KERNELS") or cache_folder("kernels")).absolute()


def _name(recipe: str, content: bytes) -> str:
    return f"kernel-{recipe}-{_digest(content)}{_SUFFIX}"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _by_the_system(arguments: list[str], target: Path) -> bool:
    """Whether its clang has compiled it. gcc lacks the vector types, and a clang before 15 their float16."""
    if sys.platform == "win32" or (clang := shutil.which("clang")) is None:
        return False
    # On a Mac without Xcode's tools, that is a stub which opens a window to install them.
    commands = [["xcode-select", "--print-path"]] * (sys.platform == "darwin")
    commands.append([clang, *(each for each in arguments if each != "-nostdlib"), "-o", str(target)])
    try:
        return not any(subprocess.run(each, capture_output=True).returncode for each in commands)
    except OSError:
        return False


def _compile(arguments: list[str], target: Path) -> None:
    if "-nostdlib" not in arguments:
        # zig first builds the C runtime, which for Windows takes a minute. So that work is kept.
        with suppress(OSError, BuildError):
            check_writable((kept := _kept_in() / "zig") / "any")
            return _run_zig(arguments, target, kept)
    _run_zig(arguments, target, target.parent)


def _run_zig(arguments: list[str], target: Path, runtime: Path) -> None:
    caches = {"ZIG_GLOBAL_CACHE_DIR": str(runtime), "ZIG_LOCAL_CACHE_DIR": str(target.parent)}
    result = subprocess.run(
        [sys.executable, "-m", "ziglang", "cc", *arguments, "-o", str(target)],
        capture_output=True,
        text=True,
        env=os.environ | caches,
        cwd=target.parent,
    )
    if result.returncode:
        raise BuildError(result.stderr.strip()[:2000])


@cache
def _sources_and_processor(folder: Path) -> bytes:
    """Machines that share a home folder must not run each other's instructions."""
    processor = platform.node() + platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    files = sorted((*_FOLDER.glob("*.h"), *folder.glob("*.[ch]")))
    return b"".join(file.read_bytes() for file in files) + processor.encode()
