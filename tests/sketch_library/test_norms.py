"""Hashes, norm sketches and bounded floats. Each statistical test's false-alarm rate is 1e-4 or less."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, chisquare

from sketches import AMS, BoundedFloats, FourWiseHash, ThorupZhang, derive_seed

ALARM = 1e-4
quick = settings(derandomize=True, deadline=None, database=None)


@quick
@given(st.integers(0, 2**64 - 1) | st.sampled_from([2**32 - 1, 2**32, 2**61 - 1, 2**64 - 1]), st.integers(0, 99))
def test_hash_is_the_polynomial_in_exact_arithmetic(key, seed):
    prime, (v, u) = 2**61 - 1, divmod(key, 2**32)
    monomials = [u**a * v**b for b in range(4) for a in range(4 - b)]
    value = sum(derive_seed(seed, "hash", i) * term for i, term in enumerate(monomials)) % prime
    hashed = FourWiseHash(seed=seed)
    assert hashed.signs([key])[0] == 1 - 2 * (value % 2)
    for count in (1, 1000, 2**32 - 1):
        assert hashed.buckets([key], count)[0] == (value // 2) * count // 2**60


# Four keys on a line or a square defeat hashes of lower degree; the last set collides modulo the prime.
@pytest.mark.parametrize(
    "keys",
    [
        [0, 1, 2, 3],
        [0, 1, 2**32, 2**32 + 1],
        [k << 32 for k in range(4)],
        [k * (2**61 - 1) for k in range(4)],
    ],
)
def test_four_coordinates_hash_independently(keys):
    cells = []
    for seed in range(3000):
        hashed = FourWiseHash(seed=seed)
        cells.append((2 * hashed.buckets(keys, 2) + (hashed.signs(keys) > 0)) @ 4 ** np.arange(4))
    assert chisquare(np.bincount(cells, minlength=256)).pvalue > ALARM


def noisy(sketch, coordinates, values):
    """The vector, fed with large updates that cancel."""
    sketch.update(np.r_[coordinates, coordinates + 1], np.r_[values + 1000, np.full(len(values), 500)])
    sketch.update(np.r_[coordinates + 1, coordinates], np.repeat([-500, -1000], len(values)))
    return sketch


@pytest.mark.parametrize("size", [1, 8, 120])
def test_ams_has_the_mean_and_variance_of_the_theory(size):
    coordinates, values, trials = np.arange(20) << 57, np.linspace(-2, 3, 20), 2000
    estimates = np.array([noisy(AMS(size, seed=s), coordinates, values).squared_norm() for s in range(trials)])
    variance = 2 * ((values @ values) ** 2 - (values**4).sum()) / size
    squares = (estimates - values @ values) ** 2
    assert abs(estimates.mean() - values @ values) < 4.5 * np.sqrt(variance / trials)
    assert abs(squares.mean() - variance) < 4.5 * squares.std() / np.sqrt(trials)


@pytest.mark.parametrize("count", [2, 12, 500])
@pytest.mark.parametrize("delta", [0.2, 0.01])
def test_thorup_zhang_fails_no_more_often_than_delta(count, delta):
    coordinates, x, y = np.arange(count) * 2**40, np.ones(count), np.resize([1.0, 1.0, -1.0], count)
    eps, trials, failures = 0.3, 500, np.zeros(2)
    for seed in range(trials):
        a, b = (noisy(ThorupZhang(eps, delta, seed=seed), coordinates, v) for v in (x, y))
        failures += np.abs([a.squared_norm() - count, a.inner(b) - x @ y]) > eps * count
    assert failures.max() <= binom.isf(ALARM / 2, trials, delta)
    assert np.median(a.readings(coordinates) @ y) == pytest.approx(a.inner(b))


@pytest.mark.parametrize("delta", [0.5, 0.01, 1e-6, 1e-30])
def test_thorup_zhang_is_sized_by_chebyshev_and_the_binomial_tail(delta):
    depth, width = ThorupZhang.shape_for(0.1, delta)
    assert depth % 2 == 1
    assert 0.9 * delta < binom.sf(depth // 2, depth, 2 / (width * 0.1**2)) <= delta * (1 + 1e-9)


@pytest.mark.parametrize("kind", [AMS, ThorupZhang])
def test_bad_updates_are_refused_and_change_nothing(kind):
    sketch = kind()
    sketch.update([0, 2**64 - 1], [0, 3])
    for coordinates, values, cause in [
        ([1, -1], [1, 1], "negative"),
        ([1, 2], [1, np.nan], "finite"),
        ([1, 2], [1], "each of 2"),
        ([[1, 2]], [1, 2], "one-dimensional"),
        ([1.5], [1], "integers"),
        ([2**64], [1], "64 bits"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            sketch.update(coordinates, values)
    assert sketch.squared_norm() == 9


def test_impossible_settings_are_refused():
    with pytest.raises(ValueError, match="larger eps"):
        ThorupZhang(1e-200)
    with pytest.raises(ValueError, match="delta must be"):
        ThorupZhang(0.1, 0)
    with pytest.raises(ValueError, match="seed differs"):
        ThorupZhang().inner(ThorupZhang(seed=1))


@quick
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)),
    st.sampled_from([0.5, 2**-5, 0.03, 1e-3, 1e-6, 1e-12, 1e-17]),
)
def test_bounded_floats_keep_their_relative_error(values, error):
    values = np.array([*values, np.finfo(float).max, -np.finfo(float).tiny, 0, 1 + 2**-5])
    stored = BoundedFloats(error)
    stored.extend(values)
    assert (np.abs(stored.values - values) <= error * np.abs(values)).all()


@pytest.mark.parametrize(("error", "size"), [(2**-5, 2), (0.03, 3), (2**-13, 3), (1e-6, 4), (1e-17, 8)])
def test_bounded_floats_are_really_smaller(error, size):
    stored = BoundedFloats(error)
    stored.extend(np.arange(1000) / 7)
    assert stored.nbytes == 1000 * size and len(stored.to_bytes()) < 1000 * size + 200
    for bad in (np.inf, np.nan, 1e-310):
        with pytest.raises(ValueError, match="finite and not subnormal"):
            stored.extend([1, bad])
    assert len(stored) == 1000
