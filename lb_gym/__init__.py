"""A Gymnasium environment for utility-maximizing load balancing.

Importing the package registers `UtilityLB-v0`. The names in `__init__.pyi` load on first use.
"""

import gymnasium
import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("train")  # a star import must not replace a user's own `train`

# The environment enforces order and truncates by itself, so it needs no wrappers.
gymnasium.register(
    "UtilityLB-v0",
    entry_point="lb_gym._envs.single:UtilityLBEnv",
    vector_entry_point="lb_gym._envs.vector:UtilityLBVectorEnv",
    order_enforce=False,
    disable_env_checker=True,
)
