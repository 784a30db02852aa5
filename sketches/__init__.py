"""Small, mergeable summaries of streams. Only the names exported here are public."""

from sketches._random import derive_seed
from sketches._reservoir import Reservoir, WeightedDraws
from sketches._topk import TopK

__all__ = ["Reservoir", "TopK", "WeightedDraws", "derive_seed"]
