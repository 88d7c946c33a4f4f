"""Names for the kinds of value that pass between packages.

Those that are `Any` underneath are for what no checker can follow: a pytree of the user's choosing,
or code that must take NumPy's arrays and JAX's alike.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

Numbers: TypeAlias = Any
"""Checked numbers: a NumPy array, or a JAX array under a transformation."""

NumbersLike: TypeAlias = Any
"""What a user may give for numbers: one, a list, or an array of any library, traced or not."""

PlaceValue: TypeAlias = Any
"""The same, or a dict, pandas object or DataArray whose labels are regions or strata."""

PyTree: TypeAlias = Any
"""Any nest of containers with arrays for leaves."""

State: TypeAlias = Any
"""What the ODE carries: people by compartment for a `Model`; any pytree for a vector field."""

Memory: TypeAlias = Any
"""A pytree that a rule or a stepper keeps from one call to the next."""

Changes: TypeAlias = dict[str, Numbers]
"""The parameters that rules have set, by name."""

Options: TypeAlias = dict[str, Any]
"""A task's arguments, by name."""

KeyValues: TypeAlias = Mapping[str, PlaceValue]
"""Values by study key, such as `parameters.beta`."""

ArrayLibrary: TypeAlias = Any
"""The module `numpy` or `jax.numpy`."""
