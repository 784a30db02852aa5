"""Small, mergeable summaries of streams. Only the names exported here are public."""

from sketches._hashes import FourWiseHash
from sketches._norms import AMS, ThorupZhang
from sketches._precision import BoundedFloats
from sketches._random import derive_seed
from sketches._reservoir import Reservoir, WeightedDraws
from sketches._sampler import L2Sampler
from sketches._topk import TopK

__all__ = [
    "AMS",
    "BoundedFloats",
    "FourWiseHash",
    "L2Sampler",
    "Reservoir",
    "ThorupZhang",
    "TopK",
    "WeightedDraws",
    "derive_seed",
]
