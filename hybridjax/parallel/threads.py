"""Compiled code on all cores, for work that needs no store, cluster or progress bar."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import jax

from ..config import cores, uses_float64

Item = TypeVar("Item")
Found = TypeVar("Found")


def in_threads(function: Callable[[Item], Found], items: Iterable[Item]) -> list[Found]:
    """In their order, and with the caller's precision, which JAX keeps by thread."""
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    float64, context = uses_float64(), copy_context()

    def in_one(item: Item) -> Found:
        with jax.enable_x64(float64):
            return context.copy().run(function, item)

    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(in_one, items))
