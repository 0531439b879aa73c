"""Small simulations that nobody chose, each with its exact mean.

A program is a list of statements on three registers and a parameter t. It gets its draws from a
*source*. `Drawn` takes them from a key. `Enumerated` is told their outcomes, and weighs the run by
their probability, so that a sum over all outcomes is the mean. A program has few discrete draws,
and at most one continuous draw, which is summed over a fine grid of its quantiles.
"""

import itertools
import math
import random as choices
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import stats as reference

from jaxsim import montecarlo, random, stats

MOST_OUTCOMES, GRID, RUNS = 72, 1 << 13, 1 << 16
TABLE = np.array([0.7, -0.4, 1.3])


@jax.custom_jvp
def own_softplus(x):
    return jnp.where(x > 20, x, jnp.log1p(jnp.exp(jnp.minimum(x, 20))))


own_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


def both(a, b):
    return jnp.stack([a, b, 0.3 + 0 * a])


#: Functions of two numbers.
SMOOTH = {
    "sum": lambda a, b: a + 0.7 * b,
    "product": lambda a, b: a * b + 0.2,
    "sine": lambda a, b: jnp.sin(a - b),
    "softmax": lambda a, b: jax.nn.softmax(both(a, b))[0],
    "logsumexp": lambda a, b: jax.nn.logsumexp(both(a, b)),
    "ndtr": lambda a, b: jax.scipy.special.ndtr(a) - b,
    "solve": lambda a, b: jnp.linalg.solve(jnp.diag(both(a, b) ** 2 + 1) + 0.2, both(b, a))[0],
    "custom_jvp": lambda a, b: own_softplus(a) - b,
    "scatter": lambda a, b: both(a, b).at[1].add(a).cumsum()[2],
    "density": lambda a, b: stats.norm(a).pdf(b),
}
KINKED = {
    "maximum": jnp.maximum,
    "abs": lambda a, b: abs(a - 0.43) + b,
    "clip": lambda a, b: jnp.clip(a, -0.33, 0.83) * b,
    "relu": lambda a, b: jax.nn.relu(a - 0.13) - jax.nn.elu(b),
    "hinge": lambda a, b: jnp.where(a > 0.23, a - 0.23, 0.0) + b,
    "sort": lambda a, b: jnp.sort(both(a, b))[1],
    "interp": lambda a, b: jnp.interp(a, jnp.array([-1.1, 0.1, 1.1]), TABLE.astype(a.dtype)) + b,
}
JUMPING = {
    "step": lambda a, b: (a > 0.23) + 0.5 * b,
    "where": lambda a, b: jnp.where(a > b + 0.1, 1.0, b),
    "floor": lambda a, b: jnp.floor(1.7 * a + 0.1) + b,
    "round": lambda a, b: jnp.round(a + 0.1) * b,
    "sign": lambda a, b: jnp.sign(a - 0.13) + b,
    "remainder": lambda a, b: (a + 0.1) % 0.9 + b,
    "cast": lambda a, b: (1.3 * a + 0.1).astype(int) + b,
    "argmax": lambda a, b: both(a, b + 0.1).argmax() + 0 * a,
    "argsort": lambda a, b: jnp.asarray(TABLE, a.dtype)[jnp.argsort(both(a, b + 0.1))[0]],
    "top_k": lambda a, b: lax.top_k(both(a, b + 0.1), 1)[1][0] + b,
    "payload": lambda a, b: lax.sort_key_val(both(a, b + 0.1), both(b, 2 * a))[1][0],
    "searchsorted": lambda a, b: jnp.searchsorted(jnp.array([-0.33, 0.43]), a) + b,
    "is the largest": lambda a, b: (a == both(a, b + 0.1).max()) + b,
    "angle": lambda a, b: jnp.arctan2(a - 0.13, -1 - b * b) / 3,
    "heaviside": lambda a, b: jnp.heaviside(a - 0.13, 0.5) + b,
    "bounded density": lambda a, b: jax.scipy.stats.expon.pdf(a - 0.13) + b,
    "count's cdf": lambda a, b: stats.poisson(1.0).cdf(a + 1.1).astype(a.dtype) + b,
    "stop_gradient": lambda a, b: lax.stop_gradient(a) + b,
}


def _edges(p):
    return jnp.cumsum(p)[:2]


def _by_two_comparisons(u, p):
    return jnp.where(u < p[0], 0, jnp.where(u < p[0] + p[1], 1, 2))


#: Draws of an index with the probabilities p, by their number of outcomes.
DISCRETE = {
    "bernoulli": (2, lambda key, p: random.bernoulli(key, p[1])),
    "stats.bernoulli": (2, lambda key, p: stats.bernoulli(p[1]).sample(key)),
    "binomial": (2, lambda key, p: random.binomial(key, 1, p[1])),
    "coin": (2, lambda key, p: random.uniform(key) < p[1]),
    "coin in logarithms": (2, lambda key, p: jnp.log(random.uniform(key)) > jnp.log(p[0])),
    "race": (2, lambda key, p: random.exponential(key) / -jnp.log(p[0]) < 1),
    "categorical": (3, lambda key, p: random.categorical(key, jnp.log(p))),
    "choice": (3, lambda key, p: random.choice(key, 3, p=p)),
    "gumbel": (3, lambda key, p: (jnp.log(p) + random.gumbel(key, (3,))).argmax()),
    "search": (3, lambda key, p: jnp.searchsorted(_edges(p), random.uniform(key))),
    "count": (3, lambda key, p: (_edges(p) < random.uniform(key)).sum()),
    "nested where": (3, lambda key, p: _by_two_comparisons(random.uniform(key), p)),
}
#: A function of a standard draw z and two numbers, z's distribution, and the same from a key.
CONTINUOUS = {
    "shifted": (lambda z, a, b: a + z, "norm", random.normal),
    "scaled": (lambda z, a, b: a + jnp.exp(b / 2) * z, "norm", random.normal),
    "of jax.random": (lambda z, a, b: z - a, "norm", jax.random.normal),
    "lognormal": (lambda z, a, b: jnp.exp(a / 2) * jnp.exp(z / 2 + b / 3), "norm", random.normal),
    "twice": (lambda z, a, b: a + z + 0.2 * b * z * z, "norm", random.normal),
    "wait": (lambda z, a, b: z / jnp.exp(a / 2), "expon", random.exponential),
    "delayed": (lambda z, a, b: a + z, "expon", random.exponential),
    "logarithm": (lambda z, a, b: -jnp.log(z) * jnp.exp(a / 2), "uniform", random.uniform),
    "stretched": (lambda z, a, b: z * (1 + a * a), "uniform", random.uniform),
    "logistic": (lambda z, a, b: a + z / 2, "logistic", random.logistic),
    "stats.norm": (lambda z, a, b: a + z, "norm", None),
}


class State(NamedTuple):
    registers: tuple
    #: The probability of the discrete draws so far, times their number of outcomes.
    weight: jax.Array


class Drawn(NamedTuple):
    key: jax.Array

    def index(self, slot, name, p):
        return DISCRETE[name][1](random.fold_in(self.key, slot), p), 1.0

    def number(self, name, a, b):
        function, _, draw = CONTINUOUS[name]
        key = random.fold_in(self.key, 1000)
        return function(draw(key), a, b) if draw else stats.norm(a).sample(key)


class Enumerated(NamedTuple):
    outcomes: jax.Array
    z: jax.Array

    def index(self, slot, name, p):
        return self.outcomes[slot], len(p) * p[self.outcomes[slot]]

    def number(self, name, a, b):
        return CONTINUOUS[name][0](self.z, a, b)


class Program:
    """Each statement is a function of the source, t, the state, and the first slot of its draws."""

    def __init__(self, seed):
        self.rng, self.text = choices.Random(seed), []
        #: The number of outcomes of each discrete draw, and the continuous draw's distribution.
        self.slots, self.law = [], None
        self.at = self.rng.uniform(0.3, 0.9)
        opening = self._continuous() if self.rng.random() < 0.7 else self._discrete(1)
        self.body = self._sequence([opening, self._block(self.rng.randint(3, 5), 2, 1)])

    def _pick(self, table):
        name = self.rng.choice([*table])
        self.text.append(name)
        return name

    def _assignment(self, compute):
        """compute(source, a, b, offset) gives a value and a weight. This picks a and b."""
        target, first, second = self.rng.randrange(3), *self.rng.sample(range(4), 2)
        first = getattr(self, "last", 3) if self.rng.random() < 0.6 else first
        second, self.last = second if second != first else (first + 1) % 4, target
        self.text.append(f"({first}, {second} -> {target})")

        def statement(source, t, state, offset):
            operands = [*state.registers, t]
            value, weight = compute(source, operands[first], operands[second], offset)
            registers = [*state.registers]
            registers[target] = jnp.asarray(value).astype(t.dtype)
            return State(tuple(registers), state.weight * weight)

        return statement

    def _arithmetic(self):
        (table,) = self.rng.choices([SMOOTH, KINKED, JUMPING], [5, 3, 2])
        function = table[self._pick(table)]
        return self._assignment(lambda _, a, b, __: (function(a, b), 1.0))

    def _continuous(self):
        name = self._pick(CONTINUOUS)
        self.law = getattr(reference, CONTINUOUS[name][1])
        return self._assignment(lambda source, a, b, _: (source.number(name, a, b), 1.0))

    def _has_room(self, repeats):
        return math.prod(self.slots) * 3**repeats <= MOST_OUTCOMES

    def _index(self, repeats):
        """Return a draw that has a slot for each of so many repeats."""
        name, first = self._pick(DISCRETE), len(self.slots)
        count = DISCRETE[name][0]
        self.slots += [count] * repeats

        def index(source, a, b, offset):
            logits = jnp.stack([0 * a, jnp.tanh(a), jnp.tanh(b)][:count])
            return source.index(first + offset, name, jax.nn.softmax(logits))

        return index

    def _discrete(self, repeats):
        index, is_shared = self._index(repeats), self.rng.random() < 0.04
        self.text += ["with one key twice"] * is_shared

        def compute(source, a, b, offset):
            x, weight = index(source, a, b, offset)
            x = x * index(source, a, b, offset)[0] if is_shared else x
            return jnp.asarray(TABLE, a.dtype)[jnp.asarray(x).astype(int)] + 0.5 * b, weight

        return self._assignment(compute)

    def _sequence(self, statements):
        def run(source, t, state, offset):
            for statement in statements:
                state = statement(source, t, state, offset)
            return state

        return run

    def _block(self, length, depth, repeats):
        def statement():
            roll = self.rng.random()
            if roll < 0.3 and depth:
                return self._control(depth - 1, repeats)
            is_draw = roll < 0.55 and self._has_room(repeats)
            return self._discrete(repeats) if is_draw else self._arithmetic()

        return self._sequence([statement() for _ in range(length)])

    def _control(self, depth, repeats):
        kinds = ["jit", "checkpoint", "cond", "scan", "fori_loop", "vmap"]
        kind = self._pick([*kinds, *["while_loop"] * self._has_room(2 * repeats)])
        is_twice = kind in ("scan", "fori_loop", "vmap", "while_loop")
        test = self._index(2 * repeats) if kind == "while_loop" else None
        self.text.append("[")
        first = self._block(self.rng.randint(1, 2), depth, repeats * (1 + is_twice))
        second = self._block(1, depth, repeats) if kind == "cond" else None
        self.text.append("]")

        def run(source, t, state, offset):
            def turn(i, state):
                return first(source, t, state, 2 * offset + i)

            def tested(i, state):
                x, weight = test(source, state.registers[0], t, 2 * offset + i + 500 * (i // 2))
                return (x != 0) & (i < 2), jnp.where(i < 2, weight, 1)

            def weighed(i, state):
                """Only an enumeration has weights, and it may ask twice for one outcome."""
                weight = tested(i, state)[1] if isinstance(source, Enumerated) else 1
                return state._replace(weight=state.weight * weight)

            if kind in ("jit", "checkpoint"):
                return getattr(jax, kind)(first)(source, t, state, offset)
            if kind == "cond":
                return lax.cond(state.registers[1] > 0.17, first, second, source, t, state, offset)
            if kind == "scan":
                return lax.scan(lambda x, i: (turn(i, x), None), state, jnp.arange(2))[0]
            if kind == "fori_loop":
                return lax.fori_loop(0, 2, turn, state)
            if kind == "vmap":
                own = state._replace(weight=jnp.ones_like(state.weight))
                each = jax.vmap(turn, (0, None))(jnp.arange(2), own)
                registers = tuple(x[0] - 0.5 * x[1] for x in each.registers)
                return State(registers, state.weight * each.weight.prod())
            return weighed(
                *lax.while_loop(
                    lambda now: tested(*now)[0],
                    lambda now: (now[0] + 1, turn(now[0], weighed(*now))),
                    (0, state),
                )
            )

        return run

    def _run(self, source, t):
        state = self.body(source, t, State((0.5 * t, 0.6 - t, t * t), jnp.ones_like(t)), 0)
        first, second, third = (3 * jnp.tanh(x / 3) for x in state.registers)
        return first + second * (1 + 0.3 * third) - third, state.weight

    def simulate(self, key, t):
        return self._run(Drawn(key), t)[0]

    def enumerated(self, points):
        """Return all results and their probabilities, in a row for each of some parameters."""
        outcomes = np.array([*itertools.product(*map(range, self.slots or [1]))])
        z = self.law.ppf((np.arange(GRID) + 0.5) / GRID) if self.law else np.zeros(1)

        def at(t):
            def over_z(outcomes):
                return jax.vmap(lambda z: self._run(Enumerated(outcomes, z), t))(z)

            f, weight = lax.map(over_z, outcomes)
            return f.ravel(), weight.ravel() / weight.size

        with jax.enable_x64():
            return np.asarray(jax.jit(lambda points: lax.map(at, points))(np.asarray(points)))

    def exact_slope(self):
        """Return the derivative of the mean and a bound on its error, from two differences.

        They are central, unless they disagree. Then the mean itself jumps within a step, and they
        are taken on the side where they agree best. Central differences agree at a kink, but give
        the average of its two slopes. It shows as a gap between the sides that does not shrink with
        the step.
        """
        steps = np.array([0.01, 0.02]) if self.law else np.array([1e-6, 2e-6])
        means = self.enumerated(self.at + np.r_[0, steps, -steps]).prod(axis=0).sum(axis=1)
        right, left = (means[1:3] - means[0]) / steps, (means[0] - means[3:]) / steps
        (near, far), kink = (right + left) / 2, abs((right - left) @ [2, -1])
        if abs(near - far) > 0.1:
            (near, far), kink = min(right, left, key=np.ptp), 0
        slack = (0.02 if self.law else 1e-4) + 2e-3 * abs(near)
        return near, 2 * abs(near - far) + kink / 2 + slack


def verdict(seed):
    """Return "right", "loud", "falsely doubted" or "silently wrong", and the figures behind it."""
    program = Program(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = montecarlo.gradient(random.key(seed), program.simulate, program.at, RUNS)
        except ValueError as error:
            assert "one key" in str(error) and "with one key twice" in program.text
            return "loud", str(error)
    heard = [str(x.message) for x in caught if x.category is montecarlo.GradientWarning]
    slope, error = program.exact_slope()
    is_right = abs(found.value - slope) <= 4.5 * found.stderr + error
    names = ("falsely doubted", "loud") if heard else ("right", "silently wrong")
    figures = f"{found.value:.4f} +- {found.stderr:.4f} for {slope:.4f} +- {error:.4f}"
    return names[not is_right], f"{figures}: {' '.join(program.text)} {heard[:1]}"
