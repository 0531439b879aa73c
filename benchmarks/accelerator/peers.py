"""How PyTorch and CuPy are called. A peer that is not installed raises ImportError when built."""

import jax
import numpy as np

from ..peers import values
from ..timing import Queued


def _torch():
    """Return PyTorch, the device that matches JAX's, and a function that waits for it."""
    import torch

    if jax.default_backend() == "cpu":
        return torch, "cpu", lambda _: None
    if not torch.cuda.is_available():
        raise ImportError("This PyTorch cannot use the device.")
    return torch, "cuda", lambda _: torch.cuda.synchronize()


def in_torch(name, parameters):
    def build(size, dtype):
        torch, device, wait = _torch()
        given = [
            torch.as_tensor(x.astype(dtype), device=device).expand(size)
            for x in values(parameters, size, dtype)
        ]
        calls = {
            "uniform": lambda: torch.rand(size, device=device),
            "normal": lambda: torch.randn(size, device=device),
            "exponential": lambda: torch.empty(size, device=device).exponential_(),
            "bernoulli": lambda: torch.bernoulli(*given),
            # torch.distributions.Gamma calls this, and then makes two more passes.
            "gamma": lambda: torch._standard_gamma(*given),
            "poisson": lambda: torch.poisson(*given),
            "binomial": lambda: torch.binomial(*given),
        }
        if name == "beta":
            return Queued(torch.distributions.Beta(*given, validate_args=False).sample, wait)
        if name not in calls:
            raise NotImplementedError
        return Queued(calls[name], wait)

    return build


def tokens_in_torch(arguments, top_k=None, top_p=None):
    def build(size, _dtype):
        torch, device, wait = _torch()
        logits = torch.as_tensor(arguments(size)[0], device=device)

        def draw(logits):
            """torch.multinomial does the same, but waits for the host to check its input."""
            return (logits.softmax(-1) / torch.empty_like(logits).exponential_()).argmax(-1, True)

        def nucleus():
            top, index = logits.topk(top_k) if top_k else logits.sort(descending=True)
            p = top.softmax(-1)
            return index.gather(-1, draw(top.masked_fill(p.cumsum(-1) - p >= top_p, -np.inf)))

        return Queued(nucleus if top_p else lambda: draw(logits), wait)

    return build


#: The methods of CuPy's generator. These can draw in float32, and the others draw integers.
_TYPED = {
    "uniform": "random",
    "normal": "standard_normal",
    "exponential": "standard_exponential",
    "gamma": "standard_gamma",
    "beta": "beta",
}
_UNTYPED = ("poisson", "binomial")


def in_cupy(name, parameters):
    def build(size, dtype):
        import cupy

        if jax.default_backend() == "cpu" or name not in (*_TYPED, *_UNTYPED):
            raise NotImplementedError
        method = getattr(cupy.random.default_rng(0), _TYPED.get(name, name))
        # Its kernels read their parameters as 64-bit arrays, so they are given so.
        given = [*map(cupy.asarray, values(parameters, size, "float64"))]
        options = {"dtype": np.dtype(dtype).type} if name in _TYPED else {}
        return Queued(
            lambda: method(*given, size=size, **options), lambda _: cupy.cuda.Device().synchronize()
        )

    return build
