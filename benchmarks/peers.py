"""Compiled CartPoles of other libraries. Each is measured only if it is installed."""

import importlib.util

import numpy as np
from speed import Trial

_ENVS, _STEPS = 1024, 500


def installed() -> dict[str, Trial]:
    makers = {"gymnax": gymnax_cartpole, "envpool": envpool_cartpole}
    return {name: make() for name, make in makers.items() if importlib.util.find_spec(name)}


def gymnax_cartpole() -> Trial:
    """Under `jit` and `scan`, so that Python is not entered between steps."""
    import gymnax
    import jax

    env, parameters = gymnax.make("CartPole-v1")
    step = jax.vmap(env.step, in_axes=(0, 0, 0, None))
    keys = jax.random.split(jax.random.key(0), _STEPS * _ENVS).reshape(_STEPS, _ENVS)
    actions = jax.random.randint(jax.random.key(1), (_STEPS, _ENVS), 0, 2)
    start = jax.vmap(env.reset, in_axes=(0, None))(keys[0], parameters)[1]

    def advance(state, inputs):
        observations, state, rewards, *_ = step(inputs[0], state, inputs[1], parameters)
        return state, (observations, rewards)

    rollout = jax.jit(lambda state, inputs: jax.lax.scan(advance, state, inputs))

    def trial() -> int:
        jax.block_until_ready(rollout(start, (keys, actions)))
        return _STEPS * _ENVS

    return trial


def envpool_cartpole() -> Trial:
    import envpool

    envs = envpool.make_gymnasium("CartPole-v1", num_envs=_ENVS, num_threads=1)
    envs.reset()
    actions = np.random.default_rng(0).integers(2, size=(_STEPS // 5, _ENVS), dtype=np.int32)

    def trial() -> int:
        for row in actions:
            envs.step(row)
        return actions.size

    return trial
