"""What the mock driver answers to each call. mock_driver.py puts it under CuPy.

Device memory is host memory, full of garbage. Like a GPU, the mock does nothing until it is waited
for. At each launch it checks the arguments' bytes against the parameter table in the machine code,
and the host runner then executes the kernel. It cannot show speed, or races between streams.
"""

import ctypes
import itertools
import mmap
import struct
import threading
import traceback
from collections import Counter, deque
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from cubin import read_cubin
from host_runtime import DeviceArray, HostRuntime

from gpu_stereo.backends.cuda.launch import KERNELS
from gpu_stereo.backends.cuda.stages import entry_of
from gpu_stereo.backends.portable.decorators import all_stages

OUT_OF_MEMORY, NO_DEVICE, NO_BINARY, NOT_FOUND, NOT_READY, BAD_ADDRESS = 2, 100, 209, 500, 600, 700
TO_DEVICE, TO_HOST = 1, 2
_HANDLES = itertools.count(16)
Word = ctypes.c_size_t
"""An address, a handle or a size. Parameters with no annotation are C's int."""


@dataclass
class Gpu:
    memory: int = 24 << 30
    capability: tuple[int, int] = (8, 9)
    fails_at_launch: int | None = None
    """From that launch on, every call fails, as after a bad address."""
    launches: int = 0
    peak: int = 0
    blocks: dict[int, mmap.mmap] = field(default_factory=dict)

    @property
    def used(self):
        return sum(map(len, list(self.blocks.values())))

    @property
    def failed(self):
        return self.fails_at_launch is not None and self.launches >= self.fails_at_launch

    def holds(self, address, size):
        blocks = list(self.blocks.items())
        return not size or any(at <= address <= at + len(b) - size for at, b in blocks)


@dataclass
class Stream:
    device: int
    flags: int = 0
    queue: deque = field(default_factory=deque)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def run_until(self, done=lambda: False):
        with self.lock:
            while self.queue and not done():
                self.queue.popleft()()


@dataclass
class Event:
    flags: int
    stream: Stream | None = None
    done: bool = True


def _put(kind, address, value):
    kind.from_address(address).value = value


class MockDriver:
    """The methods named cu... are the driver's and the runtime's. They return a status, or None.

    Without `execute`, kernels and copies are only checked. With `spills`, the GPU never runs out of
    memory, as on Windows. `mistakes` lists what a real driver would not have noticed.
    """

    def __init__(self, *gpus, version=13000, execute=True, spills=False, host=None):
        self.gpus, self.version = list(gpus or [Gpu()]), version
        self.execute, self.spills, self.host = execute, spills, host or HostRuntime(flags=())
        self.can_pin, self.pinned, self.refusals = True, {}, {}
        self.mistakes, self.calls, self.handles = [], Counter(), {}
        self.default_streams = [Stream(device) for device in range(len(self.gpus))]
        self.thread = threading.local()

    @property
    def device(self):
        return getattr(self.thread, "device", 0)

    @property
    def gpu(self):
        return self.gpus[self.device]

    @property
    def streams(self):
        return [each for each in list(self.handles.values()) if isinstance(each, Stream)]

    def call(self, name, *arguments):
        self.calls[name] += 1
        if name in self.refusals:
            return self.refusals[name]
        if self.gpu.failed and not any(word in name for word in ("Device", "Error", "Version")):
            return BAD_ADDRESS
        try:
            return getattr(self, name)(*arguments) or 0
        except BaseException:
            self.mistakes.append(traceback.format_exc())
            return BAD_ADDRESS

    def _register(self, out, value):
        self.handles[handle := next(_HANDLES)] = value
        _put(Word, out, handle)

    def _stream(self, handle):
        stream = self.handles[handle] if handle > 2 else self.default_streams[self.device]
        assert stream.device == self.device, "a stream of another device"
        return stream

    def _is_pinned(self, address):
        return any(0 <= address - at < len(block) for at, block in list(self.pinned.items()))

    def cudaGetLastError(self):
        pass

    def cudaGetDeviceCount(self, out: Word):
        _put(ctypes.c_int, out, len(self.gpus))

    def cudaGetDevice(self, out: Word):
        _put(ctypes.c_int, out, self.device)

    def cudaSetDevice(self, device):
        self.thread.device = device

    def cudaGetDeviceProperties(self, out: Word, device):
        ctypes.memmove(out, f"Mock GPU {device}".encode().ljust(700, b"\0"), 700)

    def cudaDeviceGetAttribute(self, out: Word, attribute, device):
        known = dict(zip((75, 76), self.gpus[device].capability, strict=True))
        _put(ctypes.c_int, out, known.get(attribute, 1))

    def cudaDriverGetVersion(self, out: Word):
        _put(ctypes.c_int, out, self.version)

    cuDeviceGetAttribute, cuDriverGetVersion = cudaDeviceGetAttribute, cudaDriverGetVersion

    def cudaMemGetInfo(self, free: Word, total: Word):
        _put(Word, free, max(self.gpu.memory - self.gpu.used, 0))
        _put(Word, total, self.gpu.memory)

    def cudaMalloc(self, out: Word, size: Word):
        if self.gpu.used + size > self.gpu.memory and not self.spills:
            return OUT_OF_MEMORY
        _put(Word, out, _allocated(size, self.gpu.blocks, garbage=self.execute))
        self.gpu.peak = max(self.gpu.peak, self.gpu.used)

    def cudaFree(self, address: Word):
        if address in self.gpu.blocks:
            for stream in (self.default_streams[self.device], *self.streams):
                if stream.device == self.device:
                    stream.run_until()
            del self.gpu.blocks[address]

    def cudaHostAlloc(self, out: Word, size: Word):
        if not self.can_pin:
            return OUT_OF_MEMORY
        _put(Word, out, _allocated(size, self.pinned, garbage=self.execute))

    def cudaFreeHost(self, address: Word):
        self.pinned.pop(address, None)

    def cudaMemcpyAsync(self, target: Word, source: Word, size: Word, kind, handle: Word):
        stream, copy = self._stream(handle), partial(ctypes.memmove, target, source, size)
        on_device, on_host = (source, target) if kind == TO_HOST else (target, source)
        assert self.gpu.holds(on_device, size), "a copy outside the device's memory"
        if self.execute:
            stream.queue.append(copy)
        if kind in (TO_DEVICE, TO_HOST) and not self._is_pinned(on_host):
            stream.run_until()

    def cudaMemsetAsync(self, target: Word, value, size: Word, handle: Word):
        assert self.gpu.holds(target, size), "a memset outside the device's memory"
        if self.execute:
            self._stream(handle).queue.append(partial(ctypes.memset, target, value, size))

    def cudaStreamCreateWithFlags(self, out: Word, flags):
        self._register(out, Stream(self.device, flags))

    cudaStreamCreateWithPriority = cudaStreamCreateWithFlags

    def cudaStreamIsCapturing(self, handle: Word, out: Word):
        _put(ctypes.c_int, out, 0)

    def cudaStreamSynchronize(self, handle: Word):
        self._stream(handle).run_until()

    def cudaEventCreateWithFlags(self, out: Word, flags):
        self._register(out, Event(flags))

    def cudaEventRecord(self, handle: Word, stream: Word):
        event = self.handles[handle]
        event.done, event.stream = False, self._stream(stream)
        event.stream.queue.append(partial(setattr, event, "done", True))

    def cudaEventQuery(self, handle: Word):
        # CuPy asks about the events of earlier tests too.
        return NOT_READY if handle in self.handles and not self.handles[handle].done else 0

    def cudaEventSynchronize(self, handle: Word):
        event = self.handles[handle]
        event.stream.run_until(lambda: event.done)

    def cudaEventElapsedTime(self, out: Word, start: Word, end: Word):
        events = self.handles[start], self.handles[end]
        assert all(event.done and not event.flags & 2 for event in events), "no times to read"
        _put(ctypes.c_float, out, 250.0)

    def cudaEventDestroy(self, handle: Word):
        self.handles.pop(handle, None)

    def cudaStreamDestroy(self, handle: Word):
        """Its work would still be finished."""

    cuModuleUnload = cudaStreamDestroy

    def cuCtxGetCurrent(self, out: Word):
        _put(Word, out, 1 + self.device)

    def cuModuleLoadData(self, out: Word, image: Word):
        (major, minor), kernels = read_cubin(image)
        if major != self.gpu.capability[0] or minor > self.gpu.capability[1]:
            return NO_BINARY
        self._register(out, (self.device, kernels))

    def cuModuleGetFunction(self, out: Word, module: Word, name: Word):
        (device, kernels), text = self.handles[module], ctypes.string_at(name).decode()
        if text not in kernels:
            return NOT_FOUND
        self._register(out, (device, text, kernels[text]))

    def cuLaunchKernel(
        self, function: Word, gx, gy, gz, bx, by, bz, shared, stream: Word, at: Word
    ):
        (device, name, sizes), values = self.handles[function], self.thread.values
        assert device == self.device, f"{name} was loaded on another device"
        assert len(values) == len(sizes), f"{name} takes {len(sizes)} arguments"
        arguments = []
        for k, (value, size) in enumerate(zip(values, sizes, strict=True)):
            sent = ctypes.string_at(Word.from_address(at + 8 * k).value, size)
            if isinstance(value, np.generic):
                assert sent == value.tobytes(), f"{name}: argument {k} has {size} bytes"
                arguments.append(value)
                continue
            address = value.data.ptr
            assert sent == struct.pack("Q", address), f"{name}: argument {k} is no address"
            assert self.gpu.holds(address, value.nbytes), f"{name}: argument {k} is elsewhere"
            # Known by its address alone, so that the pool may hand its memory out again.
            memory = (ctypes.c_char * value.nbytes).from_address(address)
            arguments.append(DeviceArray(np.ndarray(value.shape, value.dtype, memory)))
        self.calls["arguments checked"] += len(sizes)
        self.gpu.launches += 1
        if self.execute:
            work = partial(self._execute, name, (gx, gy, gz), (bx, by, bz), arguments)
            self._stream(stream).queue.append(work)

    def _execute(self, name, grid, block, values):
        for kernel in KERNELS:
            if kernel.name == name:
                return self.host.launch(kernel, grid, block, values)
        [stage] = (stage for stage in all_stages().values() if entry_of(stage) == name)
        height, width, *rest = values
        assert grid[0] * block[0] >= width and grid[1] * block[1] >= height
        self.host.run(stage, (grid[2], int(height), int(width)), _unflattened(rest))


def _unflattened(values):
    """A stage's arguments, from Numba's layout: each array has four numbers before its address."""
    arguments = []
    while values:
        if values[0].dtype != np.int64:
            arguments.append(values[0].item())
            values = values[1:]
            continue
        array = values[4]
        described = [*values[2:4], *values[5 : 5 + 2 * array.ndim]]
        assert described == [array.size, array.itemsize, *array.shape, *array.strides]
        arguments.append(array)
        values = values[5 + 2 * array.ndim :]
    return tuple(arguments)


def _allocated(size, blocks, garbage):
    block = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    address = ctypes.addressof(ctypes.c_char.from_buffer(block))
    if garbage:
        ctypes.memset(address, 0xA5, size)
    blocks[address] = block
    return address
