"""Options of jax.random that choose a precision. All give the exact default here."""

from typing import Literal, TypeAlias

JaxMethod: TypeAlias = Literal["exact", "approximate", None]
JaxMode: TypeAlias = Literal["low", "high", "highest", None]
LowOrHigh: TypeAlias = Literal["low", "high"]
