"""Power-system state estimation with a certificate of global optimality."""

import lazy_loader

__version__ = "0.3.0"

# `__init__.pyi` lists the names. A command then pays only for the modules that it runs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
