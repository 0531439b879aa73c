"""Choosing what to hold, so that as few jumps as possible are left.

To *hold* a value is to keep it fixed as the parameters move, and to score its probability instead.
A survey names the sources of each jump. Those are held, and the simulation is surveyed again.
"""

from collections.abc import Iterator
from typing import Any

from ..._engine.interpret import Place
from .authors import Author
from .estimators import Request
from .flow import PARAMETERS
from .sites import Choices, coins_among
from .survey import Survey


def settled_survey(closed: Any, request: Request) -> Survey:
    """Survey a program whose last argument is its key, and choose what to hold.

    The draws of `stats` are tried first, since their scores need nothing but their own marks. Only
    if a jump is left are the trails used.
    """
    authors: dict[Place, Author] = {}
    estimator = request.method.estimator
    first = Survey(closed, request, Choices(), authors)
    if not estimator.follows_counts:
        return first
    reused = first.reused()
    spoilt = frozenset(origin for origin, use in first.origins.items() if use in reused)
    choices = Choices(first.ends, spoilt, coins_among(first.ends, spoilt))

    def settled(choices: Choices, found: Survey | None = None) -> Survey:
        found = found or Survey(closed, request, choices, authors)
        if broken := {*_broken_groups(found)}:
            coins = {place: x for place, x in choices.coins.items() if place not in broken}
            return settled(choices._replace(coins=coins, held=choices.held - broken))
        wanted = {x for jump in found.jumps for x in jump.sources} - {PARAMETERS}
        wanted -= frozenset().union(*(found.candidates[x] for x in wanted))
        if estimator.holds_all and wanted <= choices.held:
            wanted = found.densities - {x.trail.origin for x in found.sites.values() if x.trail}
        if wanted <= choices.held:
            return found
        return settled(choices._replace(held=choices.held | wanted))

    has_plain_coins = any(x.is_plain for x in choices.coins.values())
    found = settled(choices, None if has_plain_coins else first)
    if found.origins | first.origins and any(x.sources for x in found.jumps):
        found = settled(choices._replace(pushes=True))
    for place, site in found.sites.items():
        if site.use in reused and not site.moves:  # Its deviation need not have the mean 0.
            found.sites[place] = site._replace(is_scored=False)
    return found


def _broken_groups(found: Survey) -> Iterator[Place]:
    """Yield the comparisons of each draw that is scored at only some of them."""
    for site in found.sites.values():
        if not all(x in found.sites for x in site.group):
            yield from site.group
