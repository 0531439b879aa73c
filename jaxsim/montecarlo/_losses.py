"""The numbers that a quantile is taken of: the runs of a simulation, or the draws of a sampler."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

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
from ._designs import Designs
from ._estimate import Estimate
from ._expectation import at_one_point, average, evaluate
from ._gradient.estimators import Method
from ._gradient.watching import watched
from ._mean import as_run, mean_of_runs, opened_simulation, traced
from ._mesh import share_out
from ._results import as_tree, values_of
from ._runs import MOST_RUNS, Options, Runs
from ._sources import Source

_STATIC = {"static": True}
Function: TypeAlias = Callable[[Array], Array]


def _number(x: Any) -> Array:
    if not isinstance(x, dict) and not (x := values_of(lambda x: x, x)).ndim:
        return x
    shape = jax.tree.map(jnp.shape, x)
    raise ValueError(f"Each draw must be one number, got shape {shape}. Reduce it first.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Simulated:
    """The runs that `mean` makes."""

    simulate: Any
    n: int = dataclasses.field(metadata=_STATIC)
    mesh: Mesh | None = dataclasses.field(metadata=_STATIC)

    def _loss(self, key: Array) -> Array:
        return _number(self.simulate(key))

    def draws(self, key: Array) -> tuple[Array, Array | None]:
        """Return all the losses, and their log weights if they have any."""
        simulation, arrays = traced(self._loss, key)
        together = simulation.block_length()
        runs = Runs(key).stacked(Partial(simulation.run, arrays), self.n, together, self.mesh)
        return runs[:, 0], None

    def average(self, key: Array, f: Function) -> Estimate:
        """Estimate the mean of f over the same losses."""

        def simulate(key: Array) -> Array:
            return f(self._loss(key))

        found = mean_of_runs(Runs(key), simulate, Options(self.n, self.n, Method(), self.mesh))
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

    def draws(self, key: Array) -> tuple[Array, Array | None]:
        own = threefry_key(unconsumed(key))
        block = jax.jit(lambda number: evaluate(self.designs, number, own, _number, self.source))
        count = -(-self.n // self.designs.length)
        blocks = share_out(lambda numbers: each_piece(block, numbers), count, self.mesh, True)
        return jax.tree.map(lambda x: x.ravel()[: self.n], blocks)

    def average(self, key: Array, f: Function) -> Estimate:
        operands = threefry_key(key), lambda x: f(_number(x)), self.source, None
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
        operands = threefry_type(key), Partial(_number), self.source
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


def read_losses(key: Array, sampler: PyTree, proposal: PyTree, n: int, mesh: Mesh | None) -> Losses:
    """Read the user's arguments."""
    if proposal is None and _is_simulation(sampler, key):
        return _Simulated(opened_simulation("sampler", sampler, Method(), key), n, mesh)
    source, like = Source.of(sampler, proposal), threefry_type(key)
    with standard_promotion():
        designs = Designs.of("plain", n, block_length(source.point_type(like), ()))
        return _Sampled(source.opened(like, designs.length, Method()), designs, mesh)
