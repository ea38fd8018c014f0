"""Images on a web server, and tiles on a Dask cluster; both on loopback."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from runs import load

from gpu_stereo import InputError, make_dsm

SERVER = """
import http.server, pathlib, re, sys

class Ranges(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        file = pathlib.Path(sys.argv[1], self.path.strip("/"))
        if not file.is_file():
            return self.send_error(404)
        content = file.read_bytes()
        asked = re.match(r"bytes=(\\d+)-(\\d+)", self.headers.get("Range", ""))
        first, last = map(int, asked.groups()) if asked else (0, len(content))
        part = content[first : last + 1]
        self.send_response(206 if asked else 200)
        self.send_header("Content-Length", len(part))
        self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(content)}")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(part)

    do_HEAD = do_GET

server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Ranges)
print(server.server_port, flush=True)
server.serve_forever()
"""


def test_images_on_a_server_are_read_by_ranges(town, tiled_run, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [sys.executable, "-c", SERVER, town.truth.parent]
    with (
        open(tmp_path / "log", "w") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as server,
    ):
        try:
            base = f"http://127.0.0.1:{int(server.stdout.readline())}"
            urls = [f"{base}/{view.name}" for view in town.views]
            run = make_dsm(urls, tmp_path / "out", tile_size=136, backend="cpu")
            with pytest.raises(InputError, match=r"gone\.tif"):
                make_dsm([urls[0], f"{base}/gone.tif"], tmp_path / "none")
        finally:
            server.kill()
    assert load(run.dsm).tobytes() == load(tiled_run.dsm).tobytes()
    assert set(re.findall(r'GET /view\d.tif \S+" (\d+)', (tmp_path / "log").read_text())) == {"206"}


def test_a_cluster_that_loses_a_worker_gives_the_same_dsm(town, tiled_run, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    import psutil

    def kill_one(stage, done, total):
        if stage == "tiles" and done == 2:
            psutil.Process(victim).kill()

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        # The workers keep the working folder that they started in.
        monkeypatch.chdir(town.truth.parent)
        views = [Path(view.name) for view in town.views]
        options = {"tile_size": 136, "backend": "cpu", "scheduler": cluster.scheduler_address}
        run = make_dsm(views, tmp_path, progress=kill_one, **options)
        assert victim not in client.run(os.getpid).values()
    assert load(run.dsm).tobytes() == load(tiled_run.dsm).tobytes()


def test_a_local_run_needs_no_dask_and_opens_no_socket(town, plain_run, tmp_path):
    script = """
import sys
sys.modules["distributed"] = sys.modules["dask"] = None
sockets = []
sys.addaudithook(lambda event, _: event.startswith("socket.") and sockets.append(event))
import gpu_stereo
gpu_stereo.make_dsm(sys.argv[1:3], sys.argv[3], backend="cpu")
print(sockets)
"""
    command = [sys.executable, "-c", script, *town.views, tmp_path]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"
