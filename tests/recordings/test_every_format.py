"""One signal, saved in every way, through a whole receiver."""

import numpy as np
import pytest
from recordings import saving as save

from rxpipe import Air, Span
from rxpipe.blocks.formats.truth import TruthReader
from rxpipe.runtime.endpoints import configured, use_input, use_output
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan
from support.runs import estimates, generate

AIR = ["air.radios=2", "air.antennas=2", "air.users=2", "air.subcarriers=24", "air.modulation=qpsk"]
FRAMES = 16
SIGMF_TYPES = ["ci8", "cu8", *(f"c{t}_{o}" for t in ("f32", "f64", "i32", "u32", "i16", "u16") for o in ("le", "be"))]


def archived(suffix, write=save.sigmf):
    return lambda f, x: (write(f / "r", x), save.packed(f, suffix))[1]


def in_segments(x):
    return [(x[start : start + 1000], start) for start in range(0, len(x), 1000)]


FORMATS = {f"sigmf {name}": lambda f, x, name=name: save.sigmf(f / "r", x, name) for name in SIGMF_TYPES} | {
    "sigmf with headers": lambda f, x: save.sigmf_with_headers(f / "r", x, [0, 7, 2000]),
    "sigmf collection with a byte-order mark": lambda f, x: save.collection(f / "r", x, "utf-8-sig"),
    "sigmf archive": archived(""),
    "sigmf archive gz": archived(".gz"),
    "sigmf archive xz": archived(".xz"),
    "sigmf archive zip": archived(".zip"),
    "sigmf archive of a collection": archived("", save.collection),
    "raw cf32": lambda f, x: save.raw(f / "r.cfile", x),
    "raw cs16": lambda f, x: save.raw(f / "r.cs16", x, "<i2"),
    "raw cs8": lambda f, x: save.raw(f / "r.CS8", x, "i1"),
    "raw cu8": lambda f, x: save.raw(f / "r.cu8", x, "u1"),
    "raw for each antenna": lambda f, x: [save.raw(f / f"{n}.sc16", x[:, [n]], "<i2") for n in range(4)],
    "raw for each radio, of two types": lambda f, x: [
        save.raw(f / "a.cf32", x[:, :2]),
        save.raw(f / "b.cs16", x[:, 2:], "<i2"),
    ],
    "gnuradio inline": lambda f, x: save.gnuradio(f / "r.cf32", in_segments(x)),
    "gnuradio detached": lambda f, x: save.gnuradio(f / "r.dat", in_segments(x), detached=True),
    "wav 8": lambda f, x: save.wav(f / "r.wav", x, "u1"),
    "wav 16 for each antenna": lambda f, x: [save.wav(f / f"{n}.wav", x[:, [n]]) for n in range(4)],
    "wav 24 rf64": lambda f, x: save.wav_24_rf64(f / "r.wav", x),
    "wav float": lambda f, x: save.wav(f / "r.wav", x, "<f4"),
    "npy": lambda f, x: save.npy(f / "r.npy", x),
    "npy antennas first": lambda f, x: save.npy(f / "r.npy", x.T.astype(">c16", order="C")),
    "npy in fortran order": lambda f, x: save.npy(f / "r.npy", np.asfortranarray(x)),
    "npy for each antenna": lambda f, x: [save.npy(f / f"{n}.npy", x[:, n]) for n in range(4)],
    "mat 5": lambda f, x: save.mat_5(f / "r.mat", rx=x, fs=1e6, note="text"),
    "mat 5 antennas first": lambda f, x: save.mat_5(f / "r.mat", rx=x.T.astype(complex)),
    "mat 7.3": lambda f, x: save.mat_73(f / "r.mat", rx=x, fs=1e6),
    "mat 7.3 antennas first, int16": lambda f, x: save.mat_73(f / "r.mat", "<i2", rx=x.T),
}


def received(paths, folder):
    flowgraph = configured("gevd", AIR)
    use_input(flowgraph, [str(path) for path in (paths if isinstance(paths, list) else [paths])])
    use_output(flowgraph, str(folder / "out"), "estimates", force=True)
    assert run_plan(make_plan(flowgraph)).summary()["blocks"]["delivered"] == 2 * FRAMES
    return estimates(folder / "out")


def assert_same_decisions(found, expected):
    """Rounding may move an estimate that lies on a boundary."""
    found, expected = found.view(np.float32), expected.view(np.float32)
    clear = np.abs(expected) > 2e-3
    assert clear.mean() > 0.9
    np.testing.assert_array_equal(found[clear] > 0, expected[clear] > 0)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.fixture(scope="module")
def signal(tmp_path_factory):
    """Samples in steps of 1/128, which every type holds exactly, and their estimates."""
    folder = tmp_path_factory.mktemp("signal")
    generate(folder / "made", *AIR, frames=FRAMES)
    parts = np.fromfile(folder / "made.sigmf-data", np.float32)
    samples = ((parts * 127 / np.abs(parts).max()).round() / 128).view(np.complex64).reshape(-1, 4)
    return samples, received(save.sigmf(folder / "plain", samples), folder)


@pytest.mark.parametrize("name", FORMATS)
def test_the_same_signal_gives_the_same_decisions(name, signal, tmp_path):
    samples, expected = signal
    assert_same_decisions(received(FORMATS[name](tmp_path, samples), tmp_path), expected)


def test_scale_or_type_does_not_differ_by_route(signal, tmp_path):
    samples, expected = signal
    for path in save.sigmf(tmp_path / "short", samples, "ci16_le"), save.sigmf(tmp_path / "unscaled", samples * 32768):
        assert_same_decisions(received(path, tmp_path), expected)


@pytest.mark.parametrize("scale", [1e-6, 3e4])
def test_channels_need_not_be_normalised(signal, scale, tmp_path):
    samples, expected = signal
    assert_same_decisions(received(save.sigmf(tmp_path / "scaled", samples * scale), tmp_path), expected)


@save.needs_shared
def test_ray_traced_channels_need_not_be_normalised(tmp_path):
    generate(tmp_path / "made", *AIR, "traffic.snr_db=60", frames=FRAMES)
    air = Air(radios=2, antennas=2, users=2, subcarriers=24, modulation="qpsk")
    reader = TruthReader(tmp_path / "made.truth", air)
    channels = np.concatenate([truth.channels for truth in reader.covering(Span(0, FRAMES))])
    reader.close()
    made = np.fromfile(tmp_path / "made.sigmf-data", np.complex64).reshape(FRAMES, 14, 2, 12, 4)
    sent = np.einsum("fspnc,fpcu->fspnu", made, np.linalg.pinv(channels)).reshape(-1, 2)
    gains = np.load(save.SHARED / "raytraced/street_canyon_8ap_32ue.npz")["gain"][:2, :2, :2].sum(-1).reshape(2, 4)
    level = np.abs(gains).mean()
    samples = sent @ gains + 0.1 * level * save.noise(len(sent))
    assert level < 1e-3
    expected = received(save.sigmf(tmp_path / "normalised", samples / level), tmp_path)
    assert_same_decisions(received(save.sigmf(tmp_path / "absolute", samples), tmp_path), expected)
