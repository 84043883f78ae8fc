"""UtilityLB-v0."""

import inspect
import operator
from typing import Any

import gymnasium as gym
import numpy as np

from lb_gym._envs.batch import Batch
from lb_gym._envs.options import RENDER_MODES, read_options
from lb_gym._envs.viewer import Viewer
from lb_gym._model.scenarios import Scenario
from lb_gym._model.system import System
from lb_gym._types import Array


class UtilityLBEnv(gym.Env[Array, Any]):
    """Dispatch tasks to pools so as to maximize the time average of their mean utility.

    ## Description
    Each of n pools serves any number of tasks at once, and yields a concave utility of that
    number. A step sends the task that has just arrived to a pool, for good, and then runs
    through the departures up to the next arrival. `info["dt"]` is the time that this takes.

    ## Action Space
    | `action` | space | meaning |
    | --- | --- | --- |
    | `"pool"` | `Discrete(n)` | that pool; pools are numbered class by class |
    | `"class"` | `Discrete(m)` | the least loaded pool of that class |

    ## Observation Space
    | `observation` | length | entries |
    | --- | --- | --- |
    | `"pools"` | n | the tasks in each pool |
    | `"histogram"` | m * `levels` | by class, the fraction of pools with at least 1, 2, ... tasks |

    With `observe_load=True`, one more entry holds the current load per pool.

    ## Rewards
    | `reward` | value |
    | --- | --- |
    | `"utility"` | the integral of overall utility over the step |
    | `"regret"` | the same, minus that of the best placement of the running tasks |
    | `"expected"` | the mean of the `"regret"` reward, given the state after dispatch |

    ## Starting State
    `start="equilibrium"` puts a stationary number of tasks in the best slots; `"empty"` none.

    ## Episode End
    An episode is truncated after `max_episode_steps`, by default 100 (n rho + 1) or the whole of
    a trace. It never terminates.

    ## Arguments
    Those above, with the first value of each as its default; `render_mode`; and `scenario`,
    `n`, `rho`, `service`, `arrivals` and `trace`, as for `make_system`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(self, scenario: Scenario = "hedge", **arguments: Any) -> None:
        arguments.setdefault("max_episode_steps", _limit_given_to_make(type(self)))
        options = read_options(scenario, arguments)
        self._interface = options.interface
        self._batch = Batch(options, 1)
        self._action = np.zeros(1, np.int64)
        self._reward = np.zeros(1)
        self._dt = np.zeros(1)
        self._viewer = Viewer(options.interface.system, options.render_mode)
        self._episode_steps = options.episode_steps
        self.action_space = options.interface.action_space()
        self.observation_space = options.interface.observation_space()
        self.render_mode = options.render_mode

    @property
    def system(self) -> System:
        return self._interface.system

    @property
    def max_episode_steps(self) -> int:
        return self._episode_steps

    @property
    def occupancy(self) -> Array:
        """The tasks in each pool, without the one that waits for dispatch."""
        return self._batch.occupancy().ravel()

    @property
    def time(self) -> float:
        """Model time since the reset."""
        return float(self._batch.time()[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        observation = self._batch.reset(self.np_random.bit_generator.random_raw(1))
        if self.render_mode == "human":
            self.render()
        return observation, {"dt": 0.0}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        batch = self._batch
        try:
            self._action[0] = operator.index(action)
        except (TypeError, OverflowError):
            raise self._interface.bad_action(action) from None
        observation = batch.step(self._action, self._reward, self._dt)
        if self.render_mode == "human":
            self.render()
        truncated = batch.steps >= self._episode_steps
        return observation, self._reward.item(), False, truncated, {"dt": self._dt.item()}

    def render(self) -> Any:
        return self._viewer.render(self.occupancy, self.time, self.metadata["render_fps"])

    def close(self) -> None:
        self._viewer.close()


def _limit_given_to_make(creator: type) -> int | None:
    """The `max_episode_steps` of the `gym.make` call that is creating an environment, if any.

    `gym.make` keeps that argument for its TimeLimit wrapper and offers no way to ask for it.
    Unaware of it, the environment would truncate at its own default when asked for more.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not gym.make.__code__:
        frame = frame.f_back
    if frame is None or frame.f_locals.get("env_creator") is not creator:
        return None
    limit: int | None = frame.f_locals.get("max_episode_steps")
    return frame.f_locals["env_spec"].max_episode_steps if limit is None else limit
