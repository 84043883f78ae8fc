"""Draw the README's animation: python docs/scripts/animation.py"""

from pathlib import Path

import gymnasium as gym
from PIL import Image

import lb_gym

env = gym.make("UtilityLB-v0", scenario="tiers", n=24, start="empty", render_mode="rgb_array")
agent = lb_gym.agents.make("jlmu", env)
(observation, _) = env.reset(seed=0)
frames = []
for step in range(300):
    observation = env.step(agent.predict(observation)[0])[0]
    if step % 4 == 0:
        frames.append(Image.fromarray(env.render()).quantize(32))
path = Path(__file__).parents[1] / "images" / "pools.gif"
frames[0].save(path, save_all=True, append_images=frames[1:], duration=140, loop=0, optimize=True)
