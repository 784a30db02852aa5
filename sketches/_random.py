"""Random numbers that are a function of (seed, id), so that no sketch has hidden random state."""

import mmh3
import numpy as np

from sketches._checks import Floats, Words

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def derive_seed(seed: int, *labels: int | str) -> int:
    """A 64-bit seed for one use of `seed`, such as `derive_seed(seed, "rows", pass_number)`."""
    parts = [repr(part if isinstance(part, str) else int(part)) for part in (seed, *labels)]
    return mmh3.hash64(",".join(parts).encode(), signed=False)[0]


def _scramble(words: Words) -> Words:
    """SplitMix64's output function, in place."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def random_words(key: int | Words, counters: Words) -> Words:
    """The words at positions `counters` of the SplitMix64 stream that starts at `key`."""
    return _scramble(counters * _GOLDEN + np.asarray(key, np.uint64))


def uniforms(words: Words) -> Floats:
    """Numbers strictly between 0 and 1, from the top 52 bits."""
    return ((words >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
