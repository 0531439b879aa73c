"""Matching labelled arguments, such as pandas series and frames, by label and not by position."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any


def labels_of(value: Any) -> list[Hashable] | None:
    """The labels along the first axis, if there are any."""
    return list(value.index) if hasattr(value, "reindex") and hasattr(value, "index") else None


def _order(name: str, own: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int] | None:
    """Where each wanted label is among `own`; None if the two are matched by position."""
    places = {label: i for i, label in enumerate(own)}
    default = list(range(len(own)))
    if list(own) == list(wanted) or len(own) != len(wanted) or places.keys().isdisjoint(wanted):
        return None
    if len(places) == len(own) and places.keys() == set(wanted):
        return [places[label] for label in wanted]
    if default in (list(own), list(wanted)):
        return None
    raise ValueError(
        f"{name} has the labels {list(own)}, which do not match {list(wanted)}. Reindex it, or "
        "pass a plain array."
    )


def aligned(name: str, value: Any, labels: Sequence[Hashable] | None) -> Any:
    """The value, with its first axis in the order of these labels if it has labels of its own."""
    own = labels_of(value)
    order = None if own is None or labels is None else _order(name, own, labels)
    return value if order is None else value.iloc[order]


def squared_up(name: str, frame: Any) -> Any:
    """A frame with its columns in the order of its rows. Anything else is left as it is."""
    if labels_of(frame) is None or not hasattr(frame, "columns"):
        return frame
    order = _order(f"The columns of {name}", list(frame.columns), list(frame.index))
    return frame if order is None else frame.iloc[:, order]


def co_aligned(names: Iterable[str], values: Sequence[Any]) -> Sequence[Any]:
    """Parameters of one law, with every labelled one in the order of the first."""
    labelled = [value for value in values if hasattr(value, "reindex")]
    if len(labelled) < 2:
        return values
    first = labelled[0]
    return [
        aligned(name, value, labels_of(first)) if getattr(value, "ndim", 0) == first.ndim else value
        for name, value in zip(names, values, strict=True)
    ]
