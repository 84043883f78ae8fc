"""Experiments: training, sweeps, and the reproduction of the paper. All load on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lb_gym.train._learning.api import load_model, resume, train
    from lb_gym.train._reports.reproduce import reproduce
    from lb_gym.train._sweeps.sweep import sweep

__all__ = ["load_model", "reproduce", "resume", "sweep", "train"]

_HOMES = {
    "load_model": "_learning.api",
    "reproduce": "_reports.reproduce",
    "resume": "_learning.api",
    "sweep": "_sweeps.sweep",
    "train": "_learning.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lb_gym.train' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lb_gym.train.{_HOMES[name]}"), name)
