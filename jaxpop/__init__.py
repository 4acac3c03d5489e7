"""Map what a discrete-time population model does across its whole parameter space."""

import lazy_loader

from jaxpop.version import __version__ as __version__

# The names are in __init__.pyi. They load on first use, so the command line starts without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ += ["__version__"]
