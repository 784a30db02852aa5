"""TopK, Reservoir and WeightedDraws. Each chi-square test raises a false alarm with probability 1e-4."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from sketches import Reservoir, TopK, WeightedDraws

ALARM = 1e-4


@pytest.mark.parametrize("k", [0, 1, 7, 200, 5000])
@pytest.mark.parametrize("batch", [1, 37, 2000])
def test_top_k_matches_a_sort_and_its_masks_lose_nothing(k, batch):
    rng = np.random.default_rng(k)
    ids, scores = rng.permutation(1000) - 500, rng.choice([-np.inf, *range(30), np.inf], 1000)
    top, kept = TopK(k), set()
    for start in range(0, 1000, batch):
        part = slice(start, start + batch)
        kept.update(ids[part][top.update(ids[part], scores[part])])
    best = sorted(zip(-scores, ids, strict=True))[:k]
    assert list(zip(-top.scores, top.ids, strict=True)) == best
    assert kept >= set(top.ids) and len(kept) <= 20 * k


@pytest.mark.parametrize("kind", [TopK, Reservoir])
def test_shrinking_is_like_starting_small(kind):
    ids, scores = np.arange(300), np.random.default_rng(0).normal(size=300)
    shrunk, small, large = kind(50), kind(5), kind(80)
    shrunk.update(ids[:100], scores[:100])
    shrunk.shrink(5)
    shrunk.update(ids[100:200], scores[100:200])
    large.update(ids[200:], scores[200:])
    small.update(ids, scores)
    assert list(large.merge(shrunk).ids) == list(small.ids)
    assert large.k == 5 and large.nbytes <= 2 * 5 * 16
    with pytest.raises(ValueError, match="between 0 and 5"):
        shrunk.shrink(6)


def test_reservoir_draws_successively_in_proportion():
    weights, trials = np.array([0.1, 0.2, 0.3, 0.4]), 4000
    seen = Counter()
    for seed in range(trials):
        sample = Reservoir(2, seed=seed)
        sample.update(np.arange(4), np.log(weights))
        seen[tuple(sample.ids)] += 1
    pairs = list(itertools.permutations(range(4), 2))
    expected = [trials * weights[a] * weights[b] / (1 - weights[a]) for a, b in pairs]
    assert chisquare([seen[pair] for pair in pairs], expected).pvalue > ALARM


def test_uniform_reservoir_covers_consecutive_ids_evenly():
    sample = Reservoir(5000)
    sample.update(np.arange(200_000))
    assert len(set(sample.ids)) == 5000
    assert chisquare(np.bincount(sample.ids // 4000)).pvalue > ALARM
    assert chisquare(np.bincount(sample.ids % 64)).pvalue > ALARM


@pytest.mark.parametrize("offset", [0, -5000, 5000])
def test_draws_are_independent_and_in_proportion(offset):
    weights = np.array([0.05, 0.15, 0.3, 0.5])
    draws = WeightedDraws(20_000, seed=offset)
    for row in range(4):
        draws.update([row], np.log(weights[[row]]) + offset)
    pairs = np.bincount(4 * draws.ids[::2] + draws.ids[1::2], minlength=16)
    assert chisquare(pairs, 10_000 * np.outer(weights, weights).ravel()).pvalue > ALARM


def test_draws_ignore_batching_and_their_masks_lose_nothing():
    logs = 4 * np.random.default_rng(0).normal(size=20_000)
    whole, pieces, kept = WeightedDraws(64), WeightedDraws(64), set()
    whole.update(np.arange(20_000), logs)
    for ids in np.array_split(np.argsort(logs), 50):
        kept.update(ids[pieces.update(ids, logs[ids])])
    assert list(whole.ids) == list(pieces.ids) and kept >= set(whole.ids)


@pytest.mark.parametrize("kind", [Reservoir, WeightedDraws])
def test_zero_weight_is_never_drawn_and_bad_weights_are_refused(kind):
    sample = kind(3)
    assert not sample.update([1, 2], [-np.inf, -np.inf]).any() and len(sample.ids) == 0
    for bad in (np.nan, np.inf):
        with pytest.raises(ValueError, match="log_weights"):
            sample.update([3, 4], [0, bad])
    with pytest.raises(ValueError, match="each of 2 entries"):
        sample.update([3, 4], [0])
    with pytest.raises(TypeError, match="integers"):
        sample.update([0.5])
    sample.update([5, 6], [-np.inf, -1e300])
    assert set(sample.ids) == {6}
