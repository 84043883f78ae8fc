"""The test of the rule that a dispatcher's action may depend only on its own steps.

A copy of the policy plays a short stretch through copies of its wrappers, and that is recorded.
Then further copies each get the steps of one dispatcher, with those of the others left out. If an
action, a mask or an observation is not what it was, the dispatchers share something. All random
generators are seeded by the number of the step, so that chance changes nothing.
"""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lb_gym._evaluation.generators import Generators
from lb_gym._evaluation.lanes import Measurement, Player, Replications, frozen, lane_for
from lb_gym._evaluation.plan import Plan
from lb_gym._evaluation.python_policies import Predictor
from lb_gym._model.system import System, dispatchers_of
from lb_gym._twins import Survey, Twin
from lb_gym._types import Array, Floats
from lb_gym._wrappers.copying import fixed_width
from lb_gym._wrappers.stack import space_of
from lb_gym.agents._interface.calling import is_state

_CALLS_FOR_A_STEP = 20
"""The stretch has one step for this many calls of the policy in the evaluation itself."""
_FEWEST_STEPS = 96
_MOST_STEPS = 2000
_LONGER_WITH_A_MEMORY = 3
"""A policy that remembers anything gets a longer stretch, since its memory may need a warm-up."""
_STEPS_FOR_A_COPY = 20
_STRAY_EVERY = 4
"""Wrappers get a random action this often, since a policy's own may never show their memory."""
_BY_A_WRAPPER = "a wrapper shares past observations or actions among dispatchers"
_BY_THE_STATE = "one state serves several dispatchers"
_BY_THE_POLICY = "the policy remembers the steps of other dispatchers"
_LIKELY_CAUSE = "as they do if each call makes a generator without a seed"
_NOT_CHECKED = "not checked for a memory that dispatchers share"


def unfairness(predictor: Predictor, system: System, plan: Plan, calls: float) -> list[str]:
    """The ways in which dispatchers share a memory, or the reason why that is unknown, in words."""
    if dispatchers_of(system) == 1 or (predictor.is_ours and predictor.stack is None):
        return []
    steps = int(np.clip(calls / _CALLS_FOR_A_STEP, _FEWEST_STEPS, _MOST_STEPS))
    most = _MOST_STEPS if system.trace is None else min(_MOST_STEPS, len(system.trace) - 1)
    users = Generators(predictor.predict, predictor.stack)  # copies may share some of these
    try:
        with warnings.catch_warnings(action="ignore"), users.restored():
            return _Test(predictor, system, plan).faults(min(steps, most), most)
    except Exception as error:
        return [f"{_NOT_CHECKED}: a copy raised {type(error).__name__} ({str(error)[:80]})"]


def warn_of(faults: Iterable[str]) -> None:
    for fault in faults:
        remedy = (
            'Let the wrapper keep a memory for each info["dispatcher"].'
            if fault == _BY_A_WRAPPER
            else "Pass lb_gym.agents.Team(policy)."
        )
        text = (
            f"Here {fault}, so each can know what the others have sent since the report. Real ones "
            "cannot. A count of steps, a past reward or random numbers that were drawn ahead are "
            f"a memory too. {remedy}"
        )
        is_unknown = fault.startswith(_NOT_CHECKED)
        warnings.warn(f"The policy was {fault}." if is_unknown else text, stacklevel=1)


@dataclasses.dataclass
class _Step:
    """What the environment showed of one task, and what became of that."""

    raw: Array
    dispatcher: Array
    time: Floats
    pools: Array
    outcome: Floats
    """The figures that came with it, which are those of the step before."""
    shown: Any = None
    masks: Any = None
    chosen: Any = None
    """What the policy answered. The wrappers got `played`, and the pools `received`."""
    played: Any = None
    received: int = -1


@dataclasses.dataclass
class _Script:
    """Which steps the environments of a lane show."""

    record: list[_Step]
    order: Sequence[int]
    is_the_record: bool
    seed: Callable[[int], None] = lambda _: None
    has_strayed: bool = False
    """Whether the pools have received another action than in the record."""


class _Scripted(Measurement):
    """Simulates and records a stretch, or else shows recorded steps in the order of a script."""

    def __init__(self, script: _Script, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._script = script

    def reset(self, keys: Array, outcome: Floats, start: str | Array | None = None) -> Array:
        self.steps = 0
        if self._script.is_the_record:
            self._note(super().reset(keys, outcome), outcome)
        outcome[:] = self._present.outcome
        return self._shown_now()

    def step(self, actions: Array, outcome: Floats, observations: Array | None = None) -> Array:
        script, step = self._script, self._present
        if script.is_the_record:
            step.received = int(actions[0])
            self._note(super().step(actions, outcome), outcome)
        else:
            script.has_strayed |= actions[0] != step.received
            outcome[:] = script.record[script.order[self.steps] + 1].outcome
            self.steps += 1
        return self._shown_now()

    def dispatcher(self) -> Array:
        return self._present.dispatcher.copy()

    def time(self) -> Floats:
        return self._present.time.copy()

    def occupancy(self) -> Array:
        return self._present.pools.copy()

    @property
    def _present(self) -> _Step:
        return self._script.record[self._script.order[self.steps]]

    def _note(self, raw: Array, outcome: Floats) -> None:
        if len(self._script.record) == self.steps:  # equal copies may play side by side
            state = (super().dispatcher(), super().time(), super().occupancy())
            self._script.record.append(_Step(raw, *state, outcome.copy()))

    def _shown_now(self) -> Array:
        """What wrappers draw from here on belongs to the step that is shown."""
        self._script.seed(3 * self._script.order[self.steps])
        return self._present.raw.copy()


class _Test:
    def __init__(self, predictor: Predictor, system: System, plan: Plan) -> None:
        self._predictor = predictor
        self._plans = [(system, dataclasses.replace(plan, replications=1))]
        stack = predictor.stack
        layers = [] if stack is None else [*stack.bases[:1], *stack.layers]
        self._code = [*map(type, layers), *map(vars, layers)]
        self._survey = Survey(predictor.predict, *self._code)
        self._rows = np.zeros((stack and fixed_width(stack)) or 1, np.int64)
        self._record: list[_Step] = []
        self._has_state = False

    def faults(self, steps: int, most: int) -> list[str]:
        if (iterator := self._survey.iterator) is not None:
            return [f"{_NOT_CHECKED}: it holds a {type(iterator).__name__} that cannot be copied"]
        first = Twin(self._predictor.predict, self._survey)
        with first:
            generators = Generators(first.root)
            generators.seed(0)
        contents = self._contents(first)
        if found := self._play(range(steps + 1), first):
            return list(found)
        # A copy that its play has left unchanged is as good as a new one, and much quicker.
        is_as_new = self._contents(first) == contents
        copies = steps // _STEPS_FOR_A_COPY + 1
        if (self._has_state or not is_as_new) and _LONGER_WITH_A_MEMORY * steps <= most:
            steps *= _LONGER_WITH_A_MEMORY
            copies = copies // 2 + 1
            self._record.clear()
            if found := self._play(range(steps + 1)):
                return list(found)
        senders = [int(step.dispatcher[0]) for step in self._record[:steps]]
        busiest = sorted(set(senders), key=senders.count, reverse=True)
        for dispatcher in busiest[:copies]:
            # Every copy gets the first step too, which is the one that a reset shows.
            own = [at for at, sender in enumerate(senders) if sender == dispatcher or not at]
            order = [*own, own[-1] + 1]
            is_as_new = is_as_new and not self._play(order, first, generators)
            if not is_as_new and (found := self._play(order)):
                break
        if found and self._play(range(steps + 1)):
            return [f"{_NOT_CHECKED}: its copies differ even on the same steps, {_LIKELY_CAUSE}"]
        return list(found)

    def _contents(self, twin: Twin) -> list[Any]:
        with twin:
            return Survey(twin.root, *self._code).contents()

    def _play(
        self, order: Sequence[int], twin: Twin | None = None, known: Generators | None = None
    ) -> dict[str, None]:
        """Have copies play those steps, but for the last, and return their faults.

        The first call makes the record. `known` has the generators of the twin, if they are known.
        """
        script = _Script(self._record, order, not self._record)
        twin = twin or Twin(self._predictor.predict, self._survey)
        predictor = dataclasses.replace(self._predictor, predict=twin.root)
        faults: dict[str, None] = {}
        with twin:
            scripted = Replications(self._plans, partial(_Scripted, script))
            lane = lane_for(predictor, scripted, self._rows)
            player = Player(predictor, lane)
            env = getattr(lane, "env", None)
            Generators(env).seed(0)
            shown = lane.reset()
            for count, at in enumerate(script.order[:-1]):
                if count < 2:  # the reset or the first call may have made further generators
                    generators = Generators(env, player.state)
                    generators.include(known or Generators(twin.root))
                    script.seed = generators.seed if predictor.stack else script.seed
                step = self._record[at]
                generators.seed(3 * at + 1)
                masks = player.masks()
                if script.is_the_record:
                    step.shown, step.masks = copy.deepcopy((shown, masks))
                elif frozen((shown, masks)) != frozen((step.shown, step.masks)):
                    faults[_BY_A_WRAPPER] = None
                    shown, masks = copy.deepcopy((step.shown, step.masks))
                actions = player.decide(shown, masks)
                self._has_state |= is_state(player.state)
                if script.is_the_record:
                    step.chosen, step.played = frozen(actions), self._played(at, actions, masks)
                elif frozen(actions) != step.chosen:
                    faults[_BY_THE_STATE if is_state(player.state) else _BY_THE_POLICY] = None
                script.seed(3 * at + 2)
                shown = lane.step(copy.copy(step.played))
                if script.has_strayed or lane.measurements[0].steps != count + 1:
                    return faults | {_BY_A_WRAPPER: None}
        return faults

    def _played(self, at: int, actions: Any, masks: Any) -> Any:
        stack = self._predictor.stack
        if stack is None or masks is not None or at % _STRAY_EVERY:
            return copy.copy(actions)
        space = copy.deepcopy(space_of(stack, "action"))
        space.seed(at)
        sample = space.sample()
        return sample if np.ndim(actions) == np.ndim(sample) else np.array([sample] * len(actions))
