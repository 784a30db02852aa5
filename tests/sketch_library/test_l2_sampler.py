"""The ℓ2 sampler. Each chi-square test raises a false alarm with probability 1e-4."""

import copy

import numpy as np
import pytest
from scipy.stats import chisquare

from sketches import L2Sampler

ALARM = 1e-4


def drive(sampler, coordinates, values):
    """Replay the updates until the sampler is done; returns the passes and its largest size."""
    passes = size = 0
    while not sampler.done:
        sampler.update(coordinates, values)
        passes, size = passes + 1, max(size, sampler.nbytes)
        sampler.end_pass()
    return passes, size


def vector(name):
    rng = np.random.default_rng(0)
    coordinates = {
        "dense": np.arange(300),
        "comb": 2 ** np.arange(40),
        "scattered": np.sort(rng.integers(0, 2**64, 50, np.uint64)),
    }[name].astype(np.uint64)
    return coordinates, rng.integers(1, 5, len(coordinates)) * rng.choice([-1.0, 1.0], len(coordinates))


@pytest.mark.parametrize(("name", "fanout"), [("dense", 2), ("dense", 16), ("comb", 16), ("scattered", 256)])
def test_draws_fit_the_squares_despite_cancelling_updates(name, fanout):
    coordinates, values = vector(name)
    ghosts = coordinates[:-1] + np.uint64(1)
    keys = np.concatenate([ghosts, coordinates, ghosts])
    amounts = np.concatenate([np.full(len(ghosts), 1e6), values, np.full(len(ghosts), -1e6)])
    counts = np.zeros(len(values))
    # Few seeds and many draws, so that a sketch's error would show instead of averaging out.
    for seed in range(3):
        sampler = L2Sampler(int(coordinates[-1]) + 1, 8000 if fanout < 256 else 2000, fanout=fanout, seed=seed)
        drive(sampler, keys, amounts)
        places = np.searchsorted(coordinates, sampler.coordinates)
        assert (coordinates[places] == sampler.coordinates).all() and (values[places] == sampler.values).all()
        counts += np.bincount(places, minlength=len(values))
    assert chisquare(counts, counts.sum() * values**2 / (values @ values)).pvalue > ALARM


def test_draws_that_share_passes_are_independent():
    coordinates, values, trials = np.array([0, 1, 200]), np.array([1.0, -1.0, 2.0]), 1500
    pairs = np.zeros((3, 3))
    for seed in range(trials):
        sampler = L2Sampler(256, 2, seed=seed)
        drive(sampler, coordinates, values)
        pairs[tuple(np.searchsorted(coordinates, sampler.coordinates))] += 1
    assert chisquare(pairs.ravel(), trials * np.outer(values**2, values**2).ravel() / 36).pvalue > ALARM


def test_fanout_trades_passes_for_space_and_dim_costs_no_space():
    coordinates = np.random.default_rng(0).integers(0, 2**24, 5000)
    costs = [drive(L2Sampler(2**24, 8, fanout=fanout), coordinates, 1.0) for fanout in (2, 16, 256)]
    assert [passes for passes, _ in costs] == [24, 6, 3]
    assert costs[0][1] < costs[1][1] < costs[2][1]
    assert drive(L2Sampler(2**64, 8), coordinates << 39, 1.0)[1] <= 1.1 * costs[1][1] < 50 * (8 + 8) * 16 * 64


def test_workers_and_stored_copies_give_the_same_draws():
    coordinates, values = vector("comb")
    alone, shared = L2Sampler(2**40, 20), L2Sampler(2**40, 20)
    drive(alone, coordinates, values)
    while not shared.done:
        worker = copy.deepcopy(shared)
        worker.update(coordinates[::2], values[::2])
        shared.update(coordinates[1::2], values[1::2])
        shared.merge(L2Sampler.from_bytes(worker.to_bytes())).end_pass()
        with pytest.raises(ValueError, match="the pass differs"):
            shared.merge(worker)
    assert list(L2Sampler.from_bytes(shared.to_bytes()).coordinates) == list(alone.coordinates)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_scales_change_no_draw(scale):
    coordinates, values = vector("dense")
    plain, scaled = L2Sampler(300, 30), L2Sampler(300, 30)
    drive(plain, coordinates, values)
    drive(scaled, coordinates, values * scale)
    assert list(scaled.coordinates) == list(plain.coordinates)


def test_degenerate_vectors():
    zero, single = L2Sampler(1000, 5), L2Sampler(1, 5)
    assert drive(zero, [7, 7], [2.5, -2.5])[0] == 1 and len(zero.coordinates) == 0
    assert drive(single, [0], [-3])[0] == 1 and list(single.values) == [-3] * 5
    # These cancel exactly, but leave rounding noise in the counters that they share.
    noise, values = L2Sampler(1000, 5), np.random.default_rng(0).normal(size=1000)
    assert drive(noise, np.tile(np.arange(1000), 2), np.r_[values, -values])[0] <= 12
    assert len(noise.coordinates) == 0


def test_misuse_is_named():
    sampler = L2Sampler(100)
    with pytest.raises(ValueError, match="coordinate 100 is outside"):
        sampler.update([100], [1])
    with pytest.raises(ValueError, match="needs another pass"):
        _ = sampler.coordinates
    drive(sampler, [3], [1])
    with pytest.raises(ValueError, match="is done"):
        sampler.update([3], [1])
    with pytest.raises(ValueError, match="power of two"):
        L2Sampler(100, fanout=10)
