"""How a value's labels line up with the names along one axis."""

from collections.abc import Sequence

import numpy as np

from ..aliases import Numbers
from ..arrays import library_for
from ..errors import InputError, listing, unknown
from ..notes import warn
from .places import THE_REST, order_of
from .reading import Labelled


def positions(name: str, value: Labelled, names: Sequence[str], kind: str) -> np.ndarray:
    """Where each of `names` is among the value's labels."""
    labels, known = set(value.labels), set(names)
    if labels == known and len(value.labels) == len(names):
        return order_of(names, value.labels)
    by_position = value.kind == "row numbers" or (value.kind == "index" and not labels & known)
    if by_position and len(value.labels) != len(names):
        raise InputError(
            f"{name} has {len(value.labels)} entries, and needs one for each of {listing(names)}."
        )
    if by_position:
        is_coded = kind not in {"region", "row", "column"} and all(map(str.isdecimal, labels))
        if value.kind == "index":
            warn(
                f"The labels of {name} ({listing(value.labels, 5)}) are not among "
                f"{listing(names, 5)}, so its values are taken in their order. "
                "Use the same names in both."
            )
        if is_coded and value.kind == "index":  # codes have an order of their own
            return np.argsort([int(label) for label in value.labels])
        return np.arange(len(names))
    for label in value.labels:
        if label not in known and label != THE_REST:
            raise unknown(kind, label, names, f"{name}.")
    if THE_REST in labels:
        return order_of([label if label in labels else THE_REST for label in names], value.labels)
    missing = next(label for label in names if label not in labels)
    raise InputError(f"{name} has no value for the {kind} {missing!r}.")


def stacked(arrays: Sequence[Numbers]) -> Numbers:
    """Along a new first axis, once they are broadcast to one shape."""
    library = library_for(arrays)
    return library.stack(library.broadcast_arrays(*arrays))
