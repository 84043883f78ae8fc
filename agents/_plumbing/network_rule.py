"""A trained network inside the event loop. It decides each state once, and remembers."""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.draws import scramble
from lb_gym._simulator.pools import Pools
from lb_gym._simulator.rule import Task
from lb_gym._types import Array
from lb_gym.agents._plumbing.agent import interface_of_agent
from lb_gym.agents._plumbing.network import Network
from lb_gym.agents._plumbing.sighted import Sight, SightedRule, look, pool_for

_MEMO_SIZE = 1 << 20
_ACTION_BITS = np.uint64(_MEMO_SIZE - 1)


class _Net(NamedTuple):
    source: Array
    slope: Array
    intercept: Array
    centre: Array
    weights: Array
    """Layer after layer: the biases, then a row for each input."""
    widths: Array
    relu: bool


class _Parameters(NamedTuple):
    sight: Sight
    net: _Net
    signals: Array
    """float32[2, widest]: the input and the output of a layer."""
    mixers: Array
    memo: Array
    """The low bits of an observation's hash give a place. That holds the other bits, and the
    action in place of the low ones: one word, so threads can share it. Empty if nothing repeats."""


@inline
def _network(
    parameters: _Parameters, pools: Pools, task: Task, memory: Array, stream: Array
) -> Any:
    look(parameters.sight, pools, task)
    observation = parameters.sight.observation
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
            return pool_for(parameters.sight, pools, action)
        memo[key & _ACTION_BITS] = entry
    return pool_for(parameters.sight, pools, np.int64(entry & _ACTION_BITS))


@inline
def _best_output(net: _Net, observation: Array, signals: Array) -> int:
    signal = signals[0]
    output = signals[1]
    for at in range(len(net.source)):
        count = observation[net.source[at]] * net.slope[at] + net.intercept[at]
        signal[at] = (np.log1p(count) if count > 0 else np.float32(0)) - net.centre[at]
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


class NetworkRule(SightedRule):
    choose = staticmethod(_network)

    def __init__(self, network: Network) -> None:
        interface = interface_of_agent(network)
        super().__init__(interface)
        source, *scaling = network.features
        parts = [part for weight, bias in network.layers for part in (bias, weight.ravel())]
        self._net = _Net._make(
            [
                (source % interface.size).astype(np.int64),
                *(np.broadcast_to(part, source.shape).astype(np.float32) for part in scaling),
                np.concatenate(parts).astype(np.float32),
                np.array([len(source), *(len(bias) for _, bias in network.layers)]),
                network.relu,
            ]
        )
        repeats = interface.size == interface.state_size and interface.choices <= _MEMO_SIZE
        self._memo = np.zeros(_MEMO_SIZE * repeats, np.uint64)
        self._mixers = derive_seeds(0, "observations", interface.size)

    def parameters(self, levels: int) -> _Parameters:
        signals = np.zeros((2, self._net.widths.max()), np.float32)
        return _Parameters(self.sight(), self._net, signals, self._mixers, self._memo)
