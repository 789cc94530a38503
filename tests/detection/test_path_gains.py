import numpy as np
import pytest

from reference import soft_bins
from reference.binned import air_of, bit_error_rate, draw, levelled_gains, urban_gains
from rxpipe.blocks.detection.path_gains import Evidence, PathGains
from rxpipe.blocks.kernels.bins import BinKernel
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.training import allocation_of

ROOMY = air_of(24, 4, 22, 4, 4)


class Link:
    """A receiver that learns, and the truth that it is not told."""

    def __init__(self, air=ROOMY, seed=0, scale=1.0, urban=False, memory=400):
        self.air, self.rng, self.allocation = air, np.random.default_rng(seed), allocation_of(air)
        self.gains = scale**2 * (urban_gains(self.rng, air) if urban else levelled_gains(self.rng, air, 20))
        self.noise = scale**2 * (np.ones(air.radios) if urban else self.rng.uniform(0.5, 2, air.radios))
        bins, _, pilot_bins, data_bins, *self.amplitudes = self.allocation
        self.kernel = BinKernel(bins, pilot_bins, data_bins, air.radios, air.antennas, constellation(air.modulation))
        self.learnt = PathGains(air, memory)

    def draw(self, blocks):
        return draw(self.rng, self.air, self.allocation, self.gains, self.noise, blocks)

    def receive(self, values):
        return self.kernel.receive(values, *self.amplitudes, self.learnt.gains, self.learnt.noise, 8, True)

    def start(self):
        values = self.draw(10).values
        assert self.learnt.start(values, self.allocation)
        for _ in range(4):
            self.learnt.learn(self.receive(values).evidence)
        return self

    def run(self, lessons, blocks=80):
        for _ in range(lessons):
            self.learnt.learn(self.receive(self.draw(blocks).values).evidence)
            assert all(np.isfinite(each).all() and each.min() > 0 for each in (self.learnt.gains, self.learnt.noise))
        return self

    def error_rate(self):
        drawn = self.draw(40)
        return bit_error_rate(self.air, self.receive(drawn.values).symbols, drawn.labels)

    def assert_learnt(self, tolerance):
        clear = self.gains > 0.2 * self.noise
        np.testing.assert_allclose(self.learnt.gains[clear], self.gains[clear], rtol=tolerance)
        np.testing.assert_allclose(self.learnt.noise, self.noise, rtol=tolerance)


@pytest.mark.parametrize("blocks", [8, 80])
def test_gains_and_noise_are_learnt(blocks):
    Link().start().run(640 // blocks, blocks).assert_learnt(0.15)


def test_learning_costs_few_errors():
    air, learnt, known = air_of(6, 5, 3, 32, 2, share=0.5), 0, 0
    for seed in range(10):
        link = Link(air, seed, urban=True).start().run(5)
        values, labels, _ = link.draw(60)
        told = soft_bins.receive(values, link.allocation, link.gains, link.noise, constellation("qpsk"), 8, True)
        learnt += bit_error_rate(air, link.receive(values).symbols, labels)
        known += bit_error_rate(air, told[0], labels)
    assert 0 < learnt < 1.5 * known


@pytest.mark.parametrize("scale", [1e-6, 3e4])
def test_the_signal_level_does_not_matter(scale):
    usual, scaled = (Link(scale=each).start().run(2).learnt for each in (1, scale))
    np.testing.assert_allclose(scaled.gains, scale**2 * usual.gains, rtol=1e-3)
    np.testing.assert_allclose(scaled.noise, scale**2 * usual.noise, rtol=1e-3)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_a_jump_in_level_is_followed_well_within_the_memory(factor):
    link = Link(memory=100_000).start().run(10)
    link.gains, link.noise = factor * link.gains, factor * link.noise
    link.run(12).assert_learnt(0.2)


def test_a_small_change_is_followed_at_the_pace_of_the_memory():
    links = [Link(memory=memory).start().run(80, 16) for memory in (50, 100_000)]
    for link in links:
        link.noise = 1.6 * link.noise
    quick, slow = (np.mean(link.run(10, 16).learnt.noise / link.noise) for link in links)
    assert quick > 0.92 and slow < 0.82


def test_a_silent_user_is_heard_again():
    link = Link().start().run(3)
    usual = link.gains[1].copy()
    link.gains[1] = 0
    # Its soft symbols fit some of the noise, so its gains settle under the noise and not at zero.
    assert (link.run(30).learnt.gains[1] < 0.5 * link.noise).all() and (usual > link.noise).all()
    link.gains[1] = usual
    assert link.run(4).error_rate() < 1e-3
    link.run(8).assert_learnt(0.2)


def test_a_radio_that_is_dead_at_first_is_used_later():
    link = Link()
    gains, noise = link.gains.copy(), link.noise.copy()
    link.gains[:, 2] = link.noise[2] = 0
    link.start().run(5)
    link.gains, link.noise = gains, noise
    link.run(10).assert_learnt(0.2)


@pytest.mark.parametrize("air", [ROOMY, air_of(24, 2, 3, 4, 4)])
def test_input_without_noise_is_received_without_errors(air):
    link = Link(air)
    link.noise[:] = 0
    assert link.start().run(30, 16).error_rate() == 0


def test_broken_blocks_teach_nothing():
    clean, dirty = Link().start(), Link().start()
    values = clean.draw(8).values
    broken = np.stack([np.zeros_like(values[0]), np.full_like(values[0], np.nan)])
    assert not dirty.learnt.start(broken, dirty.allocation)
    dirty.learnt.learn(dirty.receive(broken).evidence)
    evidence = dirty.receive(np.concatenate([broken, values])).evidence
    dirty.learnt.learn(Evidence(*(np.concatenate([np.nan * part[:1], part]) for part in evidence)))
    clean.learnt.learn(clean.receive(values).evidence)
    np.testing.assert_allclose(dirty.learnt.gains, clean.learnt.gains, rtol=1e-9)
    np.testing.assert_allclose(dirty.learnt.noise, clean.learnt.noise, rtol=1e-9)
