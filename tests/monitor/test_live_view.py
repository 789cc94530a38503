"""The page of `rxpipe run --monitor`, in Chromium where there is one."""

import base64
import contextlib
import html
import http.client
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import time

import numpy as np
import pytest

from rxpipe import Span
from rxpipe.blocks.messages import Estimates
from support.runs import ROOT, RXPIPE, command

NAME = "<img src=x onerror=alert(1)>"
WORKER = "</td><script>document.title='taken'</script>"
KEYS = "air.users=3", "air.modulation=qpsk", "air.subcarriers=24", "traffic.outages=[[5, 0, 1000]]", "traffic.drop=0.1"


def get(port, path, host="127.0.0.1"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", path, headers={"Host": f"{host}:{port}"})
        answer = connection.getresponse()
        return answer.status, answer.read()


@pytest.fixture(scope="module", params=["threads", "processes"])
def port(request, tmp_path_factory):
    flowgraph = tmp_path_factory.mktemp("monitor") / f"{NAME}.toml"
    flowgraph.write_text(f'{(ROOT / "flowgraphs/gevd.toml").read_text()}\n[combiner]\nworker = "{WORKER}"\n')
    keys = [f"--set={key}" for key in (*KEYS, f"run.placement={request.param}", "air.slot_rate=1400")]
    arguments = [RXPIPE, "run", flowgraph, "--monitor", "--realtime", "--json", *keys]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            number = int(
                re.fullmatch(r"Live view: http://127.0.0.1:(\d+)/ until Ctrl-C.\n", process.stderr.readline())[1]
            )
            while len(json.loads(get(number, "/state")[1]).get("history", ())) < 4:
                time.sleep(0.1)
            yield number
        finally:
            process.send_signal(signal.SIGINT)
        assert json.loads(process.communicate(timeout=60)[0])["interrupted"] and process.returncode == 130


def test_the_state_tells_of_users_radios_load_latency_and_drops(port):
    state = json.loads(get(port, "/state")[1])
    points = np.frombuffer(base64.b64decode(state["points"]), np.int8) * 1.7 / 127
    assert np.median(abs(abs(points) - 0.5**0.5)) < 0.15 and len(state["sinr_db"]) == 3 and max(state["sinr_db"]) > 8
    assert state["radios"] == ["receiving"] * 5 + ["absent"] + ["receiving"] * 2
    assert state["dropped"]["gap"] > 0 and any(row[1] and row[2] >= row[1] > 0 for row in state["history"])
    assert 0 < next(load for name, _, load in state["loads"] if name == "combiner") <= 1


def test_it_answers_only_by_its_own_name_and_only_with_its_own_files(port):
    assert [get(port, "/", host)[0] for host in ("localhost", "example.org")] == [200, 403]
    assert get(port, "/../server.py")[0] == get(port, "/server.py")[0] == 404
    assert not any(
        re.search(rb"https?://(?!www.w3.org)", get(port, path)[1]) for path in ("/", "/page.js", "/page.css")
    )


def test_chromium_draws_it_and_names_stay_text(port, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert not os.environ.get("RXPIPE_REQUIRE_RADIOS"), "Chromium is missing"
        pytest.skip("Chromium is not installed")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--no-proxy-server", f"--user-data-dir={tmp_path}"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", *["--no-sandbox"] * (os.geteuid() == 0)]
    arguments = [chromium, *flags, "--virtual-time-budget=1200", "--dump-dom", f"http://127.0.0.1:{port}/"]
    page = subprocess.run(arguments, capture_output=True, text=True, timeout=120).stdout
    assert ">Live<" in page and "Radio 5: absent" in page and re.search(r"So far: [\d,]+ gap", page)
    assert len(re.findall(r"<span>User \d</span><b>-?\d+\.\d dB</b>", page)) == 3
    assert [dots.count("M") > 100 for dots in re.findall(r'class="points" d="([^"]*)"', page)] == [True] * 3
    assert len(re.findall(r'class="first" d="M[\d.]+ [\d.]+h0', page)) == 2 and "NaN" not in page
    assert all(f">{html.escape(name, quote=False)}<" in page for name in (NAME, WORKER))
    assert "<img" not in page and page.count("<script") == 1


def test_a_silent_user_and_wild_estimates_are_shown_as_such():
    symbols = np.array([[[[np.nan, 1e30j, 0.85 - 1.7j]]]], np.complex64)
    glimpse = Estimates(Span(0, 1), symbols, np.array([[[np.inf, np.nan, 0.1]]], np.float32)).glimpse()
    assert glimpse["sinr_db"] == [None, None, pytest.approx(10)]
    assert np.frombuffer(glimpse["points"], np.int8).tolist() == [0, 0, 0, 127, 64, -127]


def test_a_busy_port_is_named_and_a_run_with_an_output_keeps_its_length(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("run", "gevd", "--monitor-port", taken.getsockname()[1])
    assert done.returncode == 2 and "Cannot serve the live view on port" in done.stderr
    done = command("run", "gst-ofdm-ris", "--monitor", "--output", tmp_path / "out")
    assert done.returncode == 0 and "Ctrl-C" not in done.stderr
