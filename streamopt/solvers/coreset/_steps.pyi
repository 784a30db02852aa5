from streamopt.base.arrays import Floats, Ints

def pairwise(
    gram: Floats,
    gradient: Floats,
    weights: Floats,
    edges: Ints,
    cap: float,
    threshold: float,
    most_steps: int,
    diagonal: Floats,
) -> bool: ...
def solve_upper(upper: Floats, x: Floats) -> None: ...
def solve_lower(upper: Floats, x: Floats) -> None: ...
def drop_column(upper: Floats, basis: Floats, size: int, column: int) -> None: ...
