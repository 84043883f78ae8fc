import gymnasium as gym
import numpy as np
import pytest
import reference
from scipy import stats
from test_environment import check_both

import lb_gym
from lb_gym import TASKS, InputError, score

TINY = "UtilityLB-Tiny-v0"


@pytest.mark.parametrize("task", TASKS)
def test_both_checkers_pass_and_the_spec_is_complete(task):
    env = gym.make(task)
    check_both(env.unwrapped)
    assert env.spec.version == 0
    assert (
        env.spec.max_episode_steps
        == gym.spec(task).max_episode_steps
        == env.unwrapped.max_episode_steps
    )
    assert env.spec.reward_threshold == TASKS[task].reward_threshold < 0


@pytest.mark.parametrize("task", TASKS)
def test_the_best_known_policy_reaches_the_threshold_and_jlmu_does_not(task):
    def returns(name):
        envs = gym.make_vec(task, 100)
        agent, observations, total = (
            lb_gym.agents.make(name, envs, seed=0),
            envs.reset(seed=1)[0],
            0,
        )
        for _ in range(envs.max_episode_steps):
            observations, rewards, *_ = envs.step(agent.predict(observations)[0])
            total += rewards
        return total

    greedy, best = returns("jlmu"), returns(TASKS[task].best_known)
    threshold = gym.spec(task).reward_threshold
    assert greedy.mean() + 4 * stats.sem(greedy) < threshold
    mixture = 0.1 * greedy + 0.9 * best
    assert abs(mixture.mean() - threshold) < 4 * stats.sem(mixture)


def test_scores_run_from_jlmu_to_the_best_known():
    known = reference.EXACT["tiers", 4]
    scores = score(["jlmu", "optimal", "whittle", "slta"], "UtilityLB-Small-v0")
    assert [result.score for result in scores.results[:2]] == [0, 1]
    for result in scores.results[2:]:
        expected = (known[result.agent] - known["jlmu"]) / (known["optimal"] - known["jlmu"])
        assert abs(result.score - expected) < 2.2 * result.ci95 < 0.1
    assert "whittle" in repr(scores)


def test_a_policy_is_scored_through_the_wrappers_of_its_task():
    class Spare:
        batched = True

        def predict(self, observations):
            return (observations.reshape(len(observations), 2, -1)[:, 1, 2] > -1).astype(int), None

    env = gym.wrappers.vector.TransformObservation(gym.make_vec(TINY, 20), np.negative)
    assert score(Spare(), env)[0].score == pytest.approx(1)
    with pytest.raises(InputError, match="its arguments differ"):
        score("jlmu", gym.make(TINY, n=6))
    with pytest.raises(InputError, match="Unknown task"):
        score("jlmu", gym.make("UtilityLB-v0"))


def test_the_command_trains_on_a_task_and_scores_the_run(cli, tmp_path):
    cli("train", "--scenario", "UtilityLB-Stale-v0", "--steps", 256, "--out", tmp_path)
    assert (
        lb_gym.train.load_model(tmp_path).action_space
        == gym.make("UtilityLB-Stale-v0").action_space
    )
    (row,) = cli("score", "--agents", tmp_path, "--json")["results"]
    assert row["task"] == "UtilityLB-Stale-v0"
    assert row["score"] < 0
