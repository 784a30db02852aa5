"""The generic primal-dual algorithm: multiplicative weights on the rows against a low-regret learner.

A round draws rows by their weights, shows their mean to the learner, estimates every row's payoff at
the learner's new point from a few columns, and updates the weights. The average point and the
frequencies of the drawn rows are the two solutions.
"""

import numpy as np

from streamopt.base.arrays import Floats, Ints
from streamopt.base.errors import OptionError
from streamopt.engine.random_access.access import Access
from streamopt.rows import Block
from streamopt.solvers.sublinear.forms import Form
from streamopt.solvers.sublinear.state import Play
from streamopt.solvers.sublinear.tuning import Learner


def play_round(
    play: Play, form: Form, access: Access, learner: Learner | None, random: np.random.Generator
) -> Block | None:
    """Advance `play`, and return the rows that were drawn, if any."""
    schedule, block = form.schedule, None
    play.rounds += 1
    weight = schedule.weight(play.rounds)
    if play.rounds == 1 or random.random() < schedule.update_chance:
        places, shares = draw_rows(form, form.chances(play, weight), random)
        play.drawn_weight += weight
        play.drawn_squares += (weight * float(shares.sum())) ** 2
        if len(places):
            block = access.rows(places)
            step = form.space.add(play, block, places, weight * shares * form.signs[places], random)
            play.mass[places] += weight * shares
        else:
            step = np.zeros(len(play.total))
        play.point = (
            form.respond(play) if learner is None else _checked(learner(play.memory, step / weight, weight), play)
        )
    play.latest_products = form.space.products(play, random)
    play.weight += weight
    play.squares += weight * weight
    form.observe(play, weight)
    play.average += weight / play.weight * (play.point - play.average)
    play.average_products += weight / play.weight * (play.latest_products - play.average_products)
    if block is not None:
        learn_from(play, form, access, block)
    return block


def learn_from(play: Play, form: Form, access: Access, block: Block) -> None:
    """A row that was read whole needs no estimate of its payoffs so far."""
    if (exact := form.space.exact_products(play, block)) is not None:
        products = play.average_products.copy()
        products[access.places(block.ids)] = exact
        form.correct(play, products)


def draw_rows(form: Form, chances: Floats, random: np.random.Generator) -> tuple[Ints, Floats]:
    """Rising places, and shares whose means are the `chances`. Evenly spaced draws vary less than independent ones."""
    count = -(-form.schedule.rows // len(form.groups))
    places, shares = [np.zeros(0, np.int64)], [np.zeros(0)]
    for group in form.groups:
        totals = np.cumsum(chances[group])
        if totals[-1] > 0:
            marks = np.minimum((np.arange(count) + random.random()) / count, 1 - 2.0**-53)
            drawn = np.searchsorted(totals / totals[-1], marks, "right")
            firsts = np.flatnonzero(np.diff(drawn, prepend=-1))
            places.append(drawn[firsts] if isinstance(group, slice) else group[drawn[firsts]])
            shares.append(np.diff(firsts, append=count) * (totals[-1] / count))
    joined = np.concatenate(places)
    order = np.argsort(joined)
    return joined[order], np.concatenate(shares)[order]


def _checked(point: object, play: Play) -> Floats:
    values = np.array(point, np.float64)
    if values.shape != play.point.shape or not np.isfinite(values).all():
        raise OptionError(f"The learner must return {len(play.point):,} finite numbers, one for each column.")
    return values
