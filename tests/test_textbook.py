"""Our functions against the textbook's own results, and the streaming combiners against our functions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag

from reference.kernel_cases import assert_close, gaussian
from rxpipe import Air, Span
from rxpipe.blocks import textbook
from rxpipe.blocks.detection.central_combiner import CentralCombiner
from rxpipe.blocks.distributed.local_combiner import LocalCombiner
from rxpipe.blocks.messages import Channels, Covariances, Frames, LocalChannels, OverheardChannels
from support.runs import ROOT
from support.scenarios import changed, started

CASE = ROOT.parent / "shared/data/textbook/case.npz"
pytestmark = pytest.mark.skipif(not CASE.exists(), reason="the textbook's case is not beside the project")
AIR = Air(radios=7, antennas=2, users=8, subcarriers=200, block_subcarriers=1, block_slots=9, pilot_length=3)
SPAN, SINGLE = Span(0, 1), 2e-5


@pytest.fixture(scope="module")
def case():
    return SimpleNamespace(**np.load(CASE))


def assert_rates(case, rates, name):
    np.testing.assert_allclose((1 - case.tau_p / case.tau_c) * rates, getattr(case, name), rtol=0, atol=1e-9)


def test_channel_estimates(case):
    estimates, errors = textbook.channel_estimates(case.Yp, case.R, case.pilotIndex, case.p)
    np.testing.assert_allclose(estimates, case.Hhat, rtol=1e-9)
    np.testing.assert_allclose(errors, case.C, rtol=1e-9)


def test_every_rate(case):
    known, checked = (case.Hhat, case.C), set()

    def check(rates, name):
        assert_rates(case, rates, name)
        checked.add(name)

    for name, method in {
        "MMSE": "mmse",
        "P_MMSE": "p-mmse",
        "P_RZF": "p-rzf",
        "MR_cent": "mr",
        "small_MMSE": "mmse",
    }.items():
        v = textbook.central_combiners(method, *known, case.D_small if "small" in name else case.D, case.p)
        check(textbook.central_rates(v, *known, case.p), f"SE_{name}")
        if name not in ("MMSE", "MR_cent"):
            check(textbook.genie_rates(v, case.H, case.p), f"Gen_SE_{name}")
    for method, equal, weighted in [
        ("l-mmse", "L_MMSE", "opt_L_MMSE"), ("lp-mmse", "LP_MMSE", "nopt_LP_MMSE"), ("mr", "MR_dist", "nopt_MR"),
    ]:  # fmt: skip
        v = textbook.local_combiners(method, *known, case.D, case.p)
        moments = textbook.gain_moments(v, case.H)
        if method == "mr":
            moments = textbook.mr_gain_moments(case.R, case.pilotIndex, case.tau_p, case.p)
        weights = textbook.lsfd_weights(moments, case.D, case.p, partial=method != "l-mmse")
        check(textbook.lsfd_rates(moments, case.D, case.p), f"SE_{equal}")
        check(textbook.lsfd_rates(moments, weights, case.p), f"SE_{weighted}")
        if method != "l-mmse":
            check(textbook.genie_rates(v * weights[:, None], case.H, case.p), f"Gen_SE_{equal}")
    assert checked == {name for name in vars(case) if "SE_" in name}


def test_an_unknown_method_is_refused(case):
    with pytest.raises(ValueError, match="must be one of"):
        textbook.local_combiners("mmse", case.Hhat, case.C, case.D, case.p)


def frames_and_data(channels):
    samples = gaussian(np.random.default_rng(1), 1, AIR.block_slots, AIR.subcarriers, channels)
    return Frames(SPAN, samples), samples[0, AIR.pilot_length :].swapaxes(0, 1)


@pytest.mark.parametrize("method", ["mmse", "p-mmse", "p-rzf", "mr"])
def test_the_streaming_central_combiners(case, method):
    """The stream's channels hold the transmit power. Its block derives the errors from the pilots' covariances."""
    everywhere, estimates = np.tile(np.arange(7, dtype=np.int32), (8, 1)), np.sqrt(case.p) * case.Hhat
    users = case.p * np.array([block_diag(*blocks) for blocks in case.R.swapaxes(0, 1)])
    colliding = (case.pilotIndex[:, None] == case.pilotIndex) & ~np.eye(8, dtype=bool)
    others = np.eye(14) + case.tau_p * np.einsum("ki,iab->kab", colliding, users)
    covariances = Covariances(SPAN, everywhere, users, others, np.tile(np.eye(2, dtype=complex), (7, 1, 1)), np.inf)
    flat = np.ascontiguousarray(estimates.reshape(1, 200, 14, 8).swapaxes(2, 3), np.complex64)
    channels = Channels(SPAN, flat, everywhere, np.zeros(8, int), np.zeros((1, 7, 2, 2), np.complex64), 1.0)
    frames, data = frames_and_data(14)
    block = started(CentralCombiner(combiner=method, serving=[np.flatnonzero(d).tolist() for d in case.D.T]), AIR)
    found, _ = block.process(channels, frames, covariances)

    v = textbook.central_combiners(method, case.Hhat, case.C, case.D, case.p)
    unbiased = (v / np.einsum("nlak,nlak->nk", estimates.conj(), v)[:, None, None]).reshape(200, 14, 8)
    for user in range(8):
        assert_close(found.symbols[0, ..., user], (data @ unbiased.conj())[..., user], SINGLE)


def local_channels(case, radio, kind=LocalChannels):
    users = np.flatnonzero(case.D[radio] | (kind is OverheardChannels))
    channels = np.ascontiguousarray(
        np.sqrt(case.p) * case.Hhat[None, :, radio][..., users].swapaxes(2, 3), np.complex64
    )
    errors, gains = case.p * case.C[radio, users], case.p * np.einsum("kii->k", case.R[radio, users]).real
    return kind(SPAN, radio, users.tolist(), channels, None, errors, None, np.eye(2), gains, 1)


@pytest.mark.parametrize("method", ["l-mmse", "lp-mmse", "mr"])
def test_the_streaming_local_combiners(case, method):
    v = textbook.local_combiners(method, case.Hhat, case.C, case.D, case.p) * np.sqrt(case.p) ** (
        1 if method == "mr" else -1
    )
    frames, data = frames_and_data(2)
    for radio in range(7):
        block, local = started(LocalCombiner(combiner=method), changed(AIR, radios=1)), local_channels(case, radio)
        found = block.process(local, frames, local_channels(case, radio, OverheardChannels))
        for listed, user in enumerate(local.users):
            own = v[:, radio, :, user]
            assert_close(found.numerators[0, ..., listed], np.einsum("na,nta->nt", own.conj(), data), SINGLE)
            assert_close(found.weights[0, :, listed], np.vecdot(own, local.channels[0, :, listed]).real, SINGLE)
