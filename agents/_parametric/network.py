"""Trained networks, run with NumPy alone or inside the event loop."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._envs.interface import Interface
from lb_gym._envs.observing import observing
from lb_gym._jit import inline
from lb_gym._model.system import System
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.draws import scramble
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Arrival, Choose
from lb_gym._simulator.writing import Writer, variant_of
from lb_gym._types import Array
from lb_gym.agents._interface.agent import Agent, State, interface_of_agent
from lb_gym.agents._parametric.features import (
    SCALING_ARRAYS,
    Recipe,
    SlotFeatures,
    recipe_for,
    write_features,
)
from lb_gym.agents._parametric.observing import ObservingRule, Seat, pool_for

HAS_SLOTS = "features.slots"
"""Among the weights, the pools in training of a network that takes the features of the slots."""
_MEMO_SIZE = 1 << 20
_ACTION_BITS = np.uint64(_MEMO_SIZE - 1)


def recipe_of(interface: Interface, weights: Mapping[str, Array]) -> Recipe:
    """A network's inputs. The slots are those of the system that it plays, and not of training."""
    source, *numbers = (weights[f"features.{name}"] for name in SCALING_ARRAYS)
    arrays = [(source % interface.size).astype(np.int64)]
    arrays += [np.broadcast_to(each, source.shape).astype(np.float32) for each in numbers]
    scaling: Any = dict(zip(SCALING_ARRAYS, arrays, strict=True))
    if HAS_SLOTS in weights:
        return recipe_for(interface)._replace(**scaling)
    return Recipe(**scaling, system=np.zeros(0, np.float32))


class Network(Agent):
    """A multilayer perceptron that takes the action with the highest output."""

    def __init__(
        self, name: str, interface: Interface, weights: Mapping[str, Array], activation: str
    ) -> None:
        super().__init__(name, interface)
        self.trained_n = None if interface.observe_system else interface.system.n
        self._weights = weights
        self._activation = activation
        self.relu = activation == "relu"
        try:
            self.recipe = recipe_of(interface, weights)
            self._features = SlotFeatures(self.recipe, interface.size)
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
        """The same network under another workload, or on another number of pools."""
        interface = self._interface
        if interface.system.reports is not None and system.reports is None:
            raise InputError(f"{self.name} reads the age of a report, so it needs reports.")
        if len(system.classes) != len(interface.system.classes):
            raise InputError(
                f"{self.name} reads {len(interface.system.classes)} classes, but this system "
                f"({system}) has {len(system.classes)}."
            )
        teams = {each.reports and each.reports.dispatchers for each in (interface.system, system)}
        if interface.observe_dispatcher and len(teams) > 1:
            raise InputError(
                f"{self.name} reads its dispatcher's number, so it needs as many dispatchers as it "
                f"was trained with ({interface.system})."
            )
        interface = dataclasses.replace(interface, system=system)
        network = Network(self.name, interface, self._weights, self._activation)
        network.trained_n = self.trained_n
        return network

    def outputs(self, observations: Array) -> Array:
        signal = self._features(observations)
        for weight, bias in self.layers[:-1]:
            signal = signal @ weight + bias
            signal = np.maximum(signal, 0) if self.relu else np.tanh(signal)
        weight, bias = self.layers[-1]
        return np.asarray(signal @ weight + bias)

    def _act(
        self, observations: Array, state: State, episode_start: Any, dispatcher: Any
    ) -> tuple[Array, None]:
        return self.outputs(observations).argmax(axis=1), None


class _Net(NamedTuple):
    recipe: Recipe
    weights: Array
    """The layers end to end. Each has its biases, and then a row of weights for each input."""
    widths: Array
    relu: bool


class _Parameters(NamedTuple):
    seat: Seat
    net: _Net
    signals: Array
    """float32[2, widest]: the input and the output of a layer."""
    mixers: Array
    memo: Array
    """The low bits of an observation's hash give a place. That holds the other bits, and the
    action in place of the low ones: one word, so threads can share it. Empty if nothing repeats."""


@functools.cache
def _chooser(writers: tuple[Writer, ...]) -> Choose:
    observe = observing(writers)

    def network(
        parameters: _Parameters, pools: Pools, arrival: Arrival, memory: Array, stream: Array
    ) -> Any:
        observe(parameters.seat.observer, pools, arrival)
        return pool_for(parameters.seat, pools, _action(parameters))

    network.__name__ += variant_of(writers)
    return inline(network)


@inline
def _action(parameters: _Parameters) -> Any:
    observation = parameters.seat.observer.observation
    memo = parameters.memo
    key = np.uint64(1)
    for at in range(len(observation)):
        bits = np.uint64(np.float32(observation[at]).view(np.uint32))
        key += (bits ^ (bits >> np.uint64(16))) * parameters.mixers[at]
    key = scramble(key)
    entry = memo[key & _ACTION_BITS] if len(memo) else ~key
    if (entry ^ key) > _ACTION_BITS:
        action = _best_output(parameters.net, observation, parameters.signals)
        entry = (key & ~_ACTION_BITS) | np.uint64(action)
        if not len(memo):
            return action
        memo[key & _ACTION_BITS] = entry
    return np.int64(entry & _ACTION_BITS)


@inline
def _best_output(net: _Net, observation: Array, signals: Array) -> int:
    signal = signals[0]
    output = signals[1]
    write_features(net.recipe, observation, signal)
    first = 0
    for layer in range(1, len(net.widths)):
        width = net.widths[layer]
        for unit in range(width):
            output[unit] = net.weights[np.uint64(first + unit)]
        first += width
        for at in range(net.widths[layer - 1]):
            value = signal[at]
            if value:
                for unit in range(width):
                    output[unit] += value * net.weights[np.uint64(first + unit)]
            first += width
        if net.relu:
            for unit in range(width):
                signal[unit] = max(output[unit], np.float32(0))
        else:
            for unit in range(width):
                signal[unit] = _tanh(output[unit])
    best = 0
    for action in range(net.widths[-1]):
        best = action if output[action] > output[best] else best
    return best


@inline
def _tanh(x: float) -> float:
    """Good to single precision, and vector code: a continued fraction at x / 4, doubled twice."""
    x = min(max(x / 4, -2.5), 2.5)
    z = x * x
    t = x * (135135 + z * (17325 + z * (378 + z))) / (135135 + z * (62370 + z * (3150 + z * 28)))
    return 4 * t * (1 + t * t) / ((1 + t * t) ** 2 + 4 * t * t)


class NetworkRule(ObservingRule):
    """A network inside the event loop. It decides each state once, and remembers."""

    def __init__(self, network: Network) -> None:
        interface = interface_of_agent(network)
        super().__init__(interface)
        self.choose = _chooser(interface.writers)
        self.trained_n = network.trained_n
        parts = [part for weight, bias in network.layers for part in (bias, weight.ravel())]
        widths = np.array([network.recipe.size, *(len(bias) for _, bias in network.layers)])
        weights = np.concatenate(parts).astype(np.float32)
        self._net = _Net(network.recipe, weights, widths, network.relu)
        repeats = all(part.is_fixed for part in interface.parts[1:])
        repeats &= interface.choices <= _MEMO_SIZE
        self._memo = np.zeros(_MEMO_SIZE * repeats, np.uint64)
        self._mixers = derive_seeds(0, "observations", interface.size)

    def parameters(self, levels: int) -> _Parameters:
        signals = np.zeros((2, self._net.widths.max()), np.float32)
        return _Parameters(self.seat(), self._net, signals, self._mixers, self._memo)
