"""Trained networks, run with NumPy alone."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.options import Interface
from lb_gym._model.system import System
from lb_gym._types import Array
from lb_gym.agents._plumbing.agent import Agent, State

FEATURE_ARRAYS = ("source", "slope", "intercept", "centre")


def feature_arrays(interface: Interface) -> dict[str, Array]:
    """How a network scales observations: log(1 + slope * x[source] + intercept) - centre.

    A histogram becomes two counts for each entry, of the pools that reach the level and of
    those that do not. On a log scale, no free pool and one free pool then stay as far apart at
    n = 128 as at n = 4, and that is the difference on which good policies turn.
    """
    system = interface.system
    size = interface.state_size
    source = np.arange(size)
    slope = np.ones(size)
    intercept = np.zeros(size)
    centre = np.full(size, np.log1p(system.rho))
    if interface.levels:
        pools = np.repeat(system.pools, interface.levels)
        source = np.r_[source, source]
        slope = np.r_[pools, -pools]
        intercept = np.r_[0 * pools, pools]
        centre = np.r_[0 * pools, np.log1p(pools)]
    if interface.observe_load:
        source = np.r_[source, size]
        slope = np.r_[slope, 4 / system.rho]
        intercept = np.r_[intercept, 0]
        centre = np.r_[centre, np.log1p(4)]
    if system.reports is not None:
        source = np.r_[source, interface.size - 1]
        slope = np.r_[slope, 4 / system.reports.interval]
        intercept = np.r_[intercept, 0]
        centre = np.r_[centre, np.log1p(2)]
    numbers = (array.astype(np.float32) for array in (slope, intercept, centre))
    return dict(zip(FEATURE_ARRAYS, (source.astype(np.int64), *numbers), strict=True))


class Network(Agent):
    """A multilayer perceptron that takes the action with the highest output."""

    def __init__(
        self, name: str, interface: Interface, weights: Mapping[str, Array], activation: str
    ) -> None:
        super().__init__(name, interface)
        self._weights = weights
        self._activation = activation
        self.relu = activation == "relu"
        try:
            self.features = [weights[f"features.{part}"] for part in FEATURE_ARRAYS]
            depth = sum(key.startswith("actor.") for key in weights) // 2
            self.layers = [
                (weights[f"actor.{k}.weight"].T.copy(), weights[f"actor.{k}.bias"])
                for k in range(depth)
            ]
            sound = all(np.isfinite(array).all() for array in weights.values())
            probe = np.zeros((1, interface.size), np.float32)
            sound = sound and self.outputs(probe).shape == (1, interface.choices)
        except (LookupError, TypeError, ValueError):
            sound = False
        if not sound:
            raise InputError("The weights are damaged: they do not form a network for this system.")

    def on(self, system: System) -> "Network":
        """The same network under another workload."""
        interface = self._interface
        if interface.system.reports is not None and system.reports is None:
            raise InputError(f"{self.name} reads the age of a report, so it needs reports.")
        interface = dataclasses.replace(interface, system=system)
        return Network(self.name, interface, self._weights, self._activation)

    def outputs(self, observations: Array) -> Array:
        source, slope, intercept, centre = self.features
        signal = np.log1p(np.maximum(observations[:, source] * slope + intercept, 0)) - centre
        for weight, bias in self.layers[:-1]:
            signal = signal @ weight + bias
            signal = np.maximum(signal, 0) if self.relu else np.tanh(signal)
        weight, bias = self.layers[-1]
        return np.asarray(signal @ weight + bias)

    def _act(
        self, observations: Array, state: State, episode_start: Any, dispatcher: Any
    ) -> tuple[Array, None]:
        return self.outputs(observations).argmax(axis=1), None
