"""A model's last layer and its loss, with their gradient, beside Distrax.

Each loss is written once, for a library that offers the constructors of `Jaxsim`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim import stats

from .timing import Job, Program


class Jaxsim:
    beta, divergence = staticmethod(stats.beta), staticmethod(stats.kl_divergence)

    def categorical(self, logits):
        return stats.categorical(logits=logits)

    def pixels(self, logits):
        return stats.independent(stats.bernoulli(logits=logits))

    def diagonal(self, mean, scale):
        return stats.independent(stats.norm(mean, scale))

    def squashed(self, law):
        return stats.transform(law, jnp.tanh)

    def full(self, mean, factor):
        return stats.multivariate_normal(mean, scale_tril=factor)

    def mixture(self, logits, mean, scale):
        return stats.mixture(self.categorical(logits), stats.norm(mean, scale))

    def draw(self, law, key):
        return law.sample_and_log_prob(key)


class Distrax:
    def __init__(self):
        import distrax

        self.peer, self.beta, self.full = distrax, distrax.Beta, distrax.MultivariateNormalTri

    def categorical(self, logits):
        return self.peer.Categorical(logits=logits)

    def pixels(self, logits):
        return self.peer.Independent(self.peer.Bernoulli(logits=logits), 1)

    def diagonal(self, mean, scale):
        return self.peer.Independent(self.peer.Normal(mean, scale), 1)

    def squashed(self, law):
        return self.peer.Transformed(law, self.peer.Block(self.peer.Tanh(), 1))

    def mixture(self, logits, mean, scale):
        return self.peer.MixtureSameFamily(self.categorical(logits), self.peer.Normal(mean, scale))

    def draw(self, law, key):
        return law.sample_and_log_prob(seed=key)

    def divergence(self, p, q):
        return p.kl_divergence(q)


def discrete_policy(library, key, logits):
    policy, earlier = library.categorical(logits), library.categorical(logits[::-1])
    _, log_prob = library.draw(policy, key)
    return log_prob + 0.01 * policy.entropy() + library.divergence(earlier, policy)


def squashed_policy(library, key, outputs):
    policy = library.squashed(library.diagonal(outputs[0], jnp.exp(outputs[1] / 4)))
    action, log_prob = library.draw(policy, key)
    return 0.2 * log_prob + jnp.square(action).sum(axis=1)


def beta_policy(library, key, outputs):
    policy = library.beta(*(1 + jax.nn.softplus(outputs)))
    action, log_prob = library.draw(policy, key)
    return action + 0.2 * log_prob + policy.entropy()


def autoencoder(library, key, outputs):
    posterior = library.diagonal(outputs[:, :56], jnp.exp(outputs[:, 56:112] / 4))
    prior = library.diagonal(jnp.zeros(56), jnp.ones(56))
    code, _ = library.draw(posterior, key)
    image = 1.0 * (outputs[::-1] > 0)
    likelihood = library.pixels(outputs + jnp.tile(code, 14)).log_prob(image)
    return library.divergence(posterior, prior) - likelihood


def mixture_density(library, key, outputs):
    law = library.mixture(outputs[0], outputs[1], jnp.exp(outputs[2] / 4))
    return -law.log_prob(outputs[0, :, 0])


def full_covariance(library, key, outputs):
    law = library.full(outputs[:, 0], jnp.eye(16) + jnp.tril(outputs[:, 1:]) / 16)
    x, _ = library.draw(law, key)
    return x.sum(axis=1) + law.log_prob(outputs[::-1, 0]) + law.entropy()


def job(name, loss, shape, target):
    def build(make, size, dtype):
        library, outputs = make(), np.random.default_rng(0).standard_normal(shape).astype(dtype)
        step = jax.value_and_grad(lambda outputs, key: loss(library, key, outputs).mean())
        return Program(step, outputs, jax.random.key(0))

    contenders = {"jaxsim": partial(build, Jaxsim), "Distrax": partial(build, Distrax)}
    return Job(name, contenders, {"Distrax": target}, 0)


JOBS = [
    job("categorical policy, 4,096 x 18", discrete_policy, (4096, 18), 1.5),
    job("squashed normal policy, 4,096 x 6", squashed_policy, (2, 4096, 6), 1.5),
    job("beta policy, 4,096 x 6", beta_policy, (2, 4096, 6), 10),
    job("autoencoder, 256 x 784", autoencoder, (256, 784), 1),
    job("mixture density, 4,096 x 16", mixture_density, (3, 4096, 16), 1),
    job("full covariance, 256 x 16 x 16", full_covariance, (256, 17, 16), 1),
]
