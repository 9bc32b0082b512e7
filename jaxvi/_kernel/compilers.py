"""Build a batch's text and call it: by NVRTC for a GPU, or by the system's compiler for a CPU.

The text's `run` takes one structure of 64-bit words: the count of instances, and then the rest.
"""

import _ctypes
import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxvi._kernel.elements import Unsupported

_THREADS = 32  # in a block: one warp, so that its registers are free as soon as it ends
_FLAGS = "-std=c99", "-O2", "-shared", "-fPIC"


def _cached(build: Callable[[], bytes], *key: Any) -> bytes:
    """In the folder of JAX's own persistent cache, if the user has set one."""
    folder, is_on = (
        jax.config.values[f"jax_{name}"]
        for name in ("compilation_cache_dir", "enable_compilation_cache")
    )
    if not (is_on and folder) or not os.access(folder, os.W_OK):
        return build()
    path = Path(folder, f"jaxvi-{hashlib.sha256(repr(key).encode()).hexdigest()}")
    if not path.exists():
        built = build()
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as draft:
            draft.write(built)
        os.replace(draft.name, path)
    return path.read_bytes()


class OnHost:
    def __init__(self, text: str) -> None:
        compiler = shlex.split(os.environ.get("CC") or "cc")
        flags = *_FLAGS, *shlex.split(os.environ.get("CFLAGS", ""))
        with tempfile.TemporaryDirectory() as folder:
            source, built = Path(folder, "kernel.c"), Path(folder, "kernel.so")

            def build() -> bytes:
                source.write_text(text)
                command = [*compiler, *flags, str(source), "-o", str(built), "-lm"]
                done = subprocess.run(command, capture_output=True, text=True, check=False)
                if done.returncode:
                    raise Unsupported(
                        f"`{compiler[0]}` ended with code {done.returncode} {done.stderr[:1000]}"
                    )
                return built.read_bytes()

            try:
                built.write_bytes(_cached(build, text, compiler, flags, os.uname().machine))
                self.library = ctypes.CDLL(str(built))
            except OSError as error:
                raise Unsupported(f"no C compiler works here; name one in CC ({error})") from None
        weakref.finalize(self, _ctypes.dlclose, self.library._handle).atexit = False

    def address(self, buffer: Any) -> int:
        return np.asarray(buffer).ctypes.data

    def run(self, context: Any, words: np.ndarray) -> None:
        self.library.run(ctypes.c_void_p(words.ctypes.data))


def _bindings() -> tuple[Any, Any]:
    try:
        from cuda.bindings import driver, nvrtc  # noqa: PLC0415
    except ImportError:
        raise Unsupported("NVRTC is not installed; it comes with the `cuda` extra") from None
    return driver, nvrtc


def _checked(function: Callable[..., Any], *args: Any) -> Any:
    """Each call of CUDA returns its code first."""
    code, *results = function(*args)
    if code:
        raise RuntimeError(f"{function.__name__} failed with {code.name}")
    return results[0] if len(results) == 1 else results


def cubin(text: str, architecture: str) -> tuple[bytes, str]:
    """And the compiler's log, which counts registers and spills. It needs no device."""
    nvrtc = _bindings()[1]
    program = _checked(nvrtc.nvrtcCreateProgram, text.encode(), b"kernel.cu", 0, [], [])
    try:
        options = [f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=-v"]
        (code,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize, program))
        _checked(nvrtc.nvrtcGetProgramLog, program, log)
        if code:
            raise RuntimeError(f"NVRTC failed with {code.name}: {log[:1000].decode()}")
        image = bytearray(_checked(nvrtc.nvrtcGetCUBINSize, program))
        _checked(nvrtc.nvrtcGetCUBIN, program, image)
        return bytes(image), log.decode()
    finally:
        _checked(nvrtc.nvrtcDestroyProgram, program)


def _in_context(context: Any, action: Callable[[], Any]) -> Any:
    driver = _bindings()[0]
    _checked(driver.cuCtxPushCurrent, context)
    try:
        return action()
    finally:
        _checked(driver.cuCtxPopCurrent)


def _unload(module: Any) -> None:
    driver = _bindings()[0]
    _checked(driver.cuCtxSynchronize)  # a launch may still be under way
    _checked(driver.cuModuleUnload, module)


class OnDevice:
    def __init__(self, text: str) -> None:
        self.driver, nvrtc = _bindings()
        self.functions, self.lock = dict[int, Any](), threading.Lock()
        try:
            kinds = {device.compute_capability for device in jax.local_devices(backend="cuda")}
            version = _checked(nvrtc.nvrtcVersion)
            build = lambda name: _cached(lambda: cubin(text, name)[0], text, name, version)
            self.images = {kind: build("sm_" + kind.replace(".", "")) for kind in kinds}
        except RuntimeError as error:
            raise Unsupported(str(error)) from None

    def address(self, buffer: Any) -> int:
        return buffer.__cuda_array_interface__["data"][0]

    def _function(self, context: Any) -> Any:
        """Loaded once for each device."""
        driver, attributes = self.driver, self.driver.CUdevice_attribute
        with self.lock:
            if int(context) not in self.functions:
                device, prefix = (
                    _checked(driver.cuCtxGetDevice),
                    "CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_",
                )
                parts = (getattr(attributes, prefix + part) for part in ("MAJOR", "MINOR"))
                kind = ".".join(
                    str(_checked(driver.cuDeviceGetAttribute, p, device)) for p in parts
                )
                module = _checked(driver.cuModuleLoadData, self.images[kind])
                unload = functools.partial(_unload, module)
                weakref.finalize(self, _in_context, context, unload).atexit = False
                self.functions[int(context)] = _checked(driver.cuModuleGetFunction, module, b"run")
            return self.functions[int(context)]

    def run(self, context: Any, words: np.ndarray) -> None:
        """On XLA's stream, with no wait. The driver copies the words before it returns."""
        stream, parameters = self.driver.CUstream(context.stream), np.array([words.ctypes.data])
        grid = -(-int(words[0]) // _THREADS), 1, 1, _THREADS, 1, 1
        owner = _checked(self.driver.cuStreamGetCtx, stream)
        rest = *grid, 0, stream, parameters.ctypes.data, 0
        _in_context(
            owner, lambda: _checked(self.driver.cuLaunchKernel, self._function(owner), *rest)
        )


@functools.lru_cache(64)
def compiled(text: str, platform: str) -> OnHost | OnDevice:
    if platform not in ("cpu", "cuda"):
        raise Unsupported(f"there is no kernel for the platform {platform}")
    return OnHost(text) if platform == "cpu" else OnDevice(text)
