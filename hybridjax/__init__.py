"""Differentiable hybrid epidemic models: network ODEs with a decision layer, in JAX.

The names in `__init__.pyi` are the whole public interface; the modules that hold them are private,
and so is any member whose name starts with an underscore. They are imported on first use, so that
the command line can answer `--help` without loading JAX.
"""

import lazy_loader as _lazy_loader

from .config import paused_collection as _paused_collection

__version__ = "0.1.0"

_imported, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _paused_collection():
        return _imported(name)
