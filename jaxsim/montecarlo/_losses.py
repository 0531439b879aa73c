"""The numbers that a quantile is taken of: the runs of a simulation, or the draws of a sampler."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from .._arguments.keys import unconsumed
from .._backend.modes import standard_promotion
from .._bits.stream import threefry_key, threefry_type
from .._distribution.adapter import as_law
from .._distribution.base import Distribution
from .._engine.keys import fold_in
from .._engine.pieces import each_piece
from .._types import Array, Numbers, PyTree
from ._blocks import block_length
from ._designs import Designs, Sampling, whole_nets
from ._estimate import Estimate
from ._expectation import at_one_point, average, evaluate
from ._gradient.estimators import Method
from ._gradient.watching import watched
from ._mean import as_run, mean_of_runs, opened_simulation, traced
from ._mesh import share_out
from ._normals.scrambles import Scrambles
from ._results import as_tree, values_of
from ._runs import MOST_RUNS, Options, Runs
from ._sources import Source

_STATIC = {"static": True}
Function: TypeAlias = Callable[[Array], Array]


class Draws(NamedTuple):
    """All the losses, their log weights if they have any, and whether shared keys spoil them."""

    values: Array
    logs: Array | None = None
    is_spoilt: Numbers = False


def one_number(x: Any) -> Array:
    if not isinstance(x, dict) and not (x := values_of(lambda x: x, x)).ndim:
        return x
    shape = jax.tree.map(jnp.shape, x)
    raise ValueError(f"Each draw must be one number, got shape {shape}. Reduce it first.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Simulated:
    """The runs that `mean` makes."""

    simulate: Any
    options: Options = dataclasses.field(metadata=_STATIC)

    @property
    def n(self) -> int:
        return self.options.n

    @property
    def scrambles(self) -> int:
        """For Sobol points, the number of scrambles, whose draws follow one another."""
        return self.options.scrambles

    def _loss(self, key: Array) -> Array:
        return one_number(self.simulate(key))

    def draws(self, key: Array) -> Draws:
        simulation, arrays = traced(self._loss, key)
        run, mesh = Partial(simulation.run, arrays), self.options.mesh
        if not self.scrambles:
            return Draws(Runs(key).stacked(run, self.n, simulation.block_length(), mesh)[:, 0])
        points = Scrambles.of(simulation, arrays, Runs(key), self.options, is_for_mean=False)
        return Draws(points.stacked(run, self.n, mesh).ravel(), None, points.is_spoilt)

    def average(self, key: Array, f: Function) -> Estimate:
        """Estimate the mean of f over the same losses."""

        def simulate(key: Array) -> Array:
            return f(self._loss(key))

        found = mean_of_runs(Runs(key), simulate, self.options)
        return as_tree(found, jax.eval_shape(simulate, key))

    def missed(self, key: Array, f: Function) -> Numbers:
        """Estimate the mean of |f| over the losses that are never drawn."""
        return 0

    def largest(self) -> Numbers:
        """Return a bound that no loss exceeds."""
        return np.inf

    def watched(self, estimate: Estimate, key: Array) -> Estimate:
        """Return the estimate, whose derivatives warn of the jumps of the losses."""
        return watched(estimate, Method(), as_run, key, self.simulate)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Sampled:
    """The draws that `expectation` makes. Its methods are those of `_Simulated`."""

    source: Source
    designs: Designs = dataclasses.field(metadata=_STATIC)
    mesh: Mesh | None = dataclasses.field(metadata=_STATIC)

    @property
    def n(self) -> int:
        return self.designs.n

    @property
    def scrambles(self) -> int:
        return self.designs.n // self.designs.design if self.designs.method == "sobol" else 0

    def draws(self, key: Array) -> Draws:
        own = threefry_key(unconsumed(key))
        block = jax.jit(lambda number: evaluate(self.designs, number, own, one_number, self.source))
        count = -(-self.n // self.designs.length)
        blocks = share_out(lambda numbers: each_piece(block, numbers), count, self.mesh, True)
        return Draws(*jax.tree.map(lambda x: x.ravel()[: self.n], blocks))

    def average(self, key: Array, f: Function) -> Estimate:
        operands = threefry_key(key), lambda x: f(one_number(x)), self.source, None
        return average(*operands, self.designs, Method(), self.mesh)

    def missed(self, key: Array, f: Function) -> Numbers:
        if not self.source.targets:
            return 0
        own = threefry_key(unconsumed(key))
        return self.source.missed(fold_in(own, np.uint32(MOST_RUNS)), f)

    def largest(self) -> Numbers:
        law, *others = self.source.targets or self.source.parts
        is_known = isinstance(law, Distribution) and not others
        return getattr(as_law(law), "_bounds", lambda: [np.inf])()[-1] if is_known else np.inf

    def watched(self, estimate: Estimate, key: Array) -> Estimate:
        operands = threefry_type(key), Partial(one_number), self.source
        return watched(estimate, Method(), at_one_point, *operands)


Losses: TypeAlias = _Simulated | _Sampled


def _is_simulation(function: Any, key: Array) -> bool:
    """Whether this is a function of a key that cannot be called with a shape."""
    if isinstance(function, Distribution) or not callable(function):
        return False
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    if "shape" in parameters:
        return False
    if not any(x.kind is x.VAR_KEYWORD for x in parameters.values()):
        return True
    try:  # A wrapper hides what it passes its keywords to.
        jax.eval_shape(lambda key: function(key, shape=()), key)
    except TypeError as error:
        return "'shape'" in str(error)
    return False


def read_losses(
    key: Array, sampler: PyTree, proposal: PyTree, n: int, method: Sampling, mesh: Mesh | None
) -> Losses:
    """Read the user's arguments. For Sobol points, any function counts as a simulation."""
    is_simulation = proposal is None and _is_simulation(sampler, key)
    is_function = callable(sampler) and not isinstance(sampler, Distribution)
    if method == "sobol" and proposal is None and is_function and not is_simulation:
        sampler, is_simulation = functools.partial(sampler, shape=()), True
    if is_simulation:
        n, scrambles = whole_nets(n) if method == "sobol" else (n, 0)
        options = Options(n, n, Method(), mesh, scrambles=scrambles)
        return _Simulated(opened_simulation("sampler", sampler, Method(), key), options)
    source = Source.of(sampler, proposal, 'method="sobol"' if method == "sobol" else None)
    like = threefry_type(key)
    with standard_promotion():
        designs = Designs.of(method, n, block_length(source.point_type(like), ()))
        return _Sampled(source.opened(like, designs.length, Method()), designs, mesh)
