"""Dispatching policies: the paper's, some baselines, the optimum, and trained networks."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
