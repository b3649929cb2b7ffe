"""All that a worker imports. The fork server imports it once, for all of them."""

from contextlib import suppress
from importlib import import_module

from ..support.startup import lasting_imports

with lasting_imports():
    import_module(".updating", __package__)
    with suppress(ImportError):
        import_module("..backends.numba", __package__)
