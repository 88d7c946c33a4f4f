"""The parameters that rates read, learnt by tracing them once."""

from functools import lru_cache

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..errors import InputError
from .model import Model
from .transfers import Transfer
from .views import AnyClock, Parameters


class _Recorder(dict[str, Array]):
    """Gives a placeholder for any name, and so learns which names are read."""

    def __init__(self, placeholder: Array) -> None:
        super().__init__()
        self.placeholder = placeholder

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, self.placeholder)


def parameter_names(model: Model, shape: tuple[int, ...] = (1,)) -> tuple[str, ...]:
    """The parameters that the model's rates read, then any others that it gives a default."""
    return tuple(dict.fromkeys([*parameters_read(model, shape), *dict(model.defaults)]))


@lru_cache(maxsize=64)
def parameters_read(
    model: Model, shape: tuple[int, ...], transfers: tuple[Transfer, ...] = ()
) -> tuple[str, ...]:
    rates = [(flow.name, flow.rate) for flow in model.flows]
    rates += [(transfer.name, transfer._rate) for transfer in transfers]
    names: list[str] = []

    def trace(placeholder: Array) -> None:
        read = _Recorder(placeholder)
        state = dict.fromkeys(model.compartments, placeholder)
        x = model._view(placeholder.sum(), state, AnyClock())
        for name, rate in rates:
            found = jnp.shape(rate(x, Parameters(read)))
            if found not in {(), shape[-1:], shape}:
                raise InputError(f"The rate of flow {name!r} has shape {found}; expected {shape}.")
        names.extend(read)

    jax.eval_shape(trace, jax.ShapeDtypeStruct(shape, jnp.result_type(float)))
    return tuple(names)
