"""The CPU backend's threads go to the tiles that are at work."""

import threading

from gpu_stereo.backends.cpu.backend import CpuBackend
from gpu_stereo.backends.devices import Devices


def bands(backend):
    found = []
    backend.over_rows(lambda *band: found.append((*band, threading.current_thread())), 1000)
    return found


def test_a_tile_has_all_threads_alone_and_only_its_own_beside_another():
    devices = Devices(CpuBackend(2))
    assert devices.run(lambda _: devices.run(bands)) == [(0, 1000, threading.current_thread())]
    alone = devices.run(bands)
    assert sorted(y for start, stop, _ in alone for y in range(start, stop)) == list(range(1000))
    assert threading.current_thread() not in {thread for *_, thread in alone}
