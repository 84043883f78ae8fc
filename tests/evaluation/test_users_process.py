"""Scoring never harms the files, threads, globals and classes of the user's process."""

import collections
import dataclasses
import functools
import gc
import importlib
import io
import queue
import sys
import tempfile
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from common import installed, run_python
from fair_and_unfair import STALE, avoiding, greedy, stale
from rich.console import Console
from rich.progress import Progress
from stable_baselines3.common.vec_env import VecEnvWrapper
from tqdm import tqdm

from lb_gym import evaluate, score
from lb_gym.agents import Team
from lb_gym.sb3 import UtilityLBVecEnv

pytestmark = pytest.mark.usefixtures("shortest")
SHORT = {"horizon": 3, "warmup": 10, "replications": 2, "optimum": False}
LOG = None
COUNTS = {"writes": 0}
LATEST = 0


def remembering(act=lambda: None):
    """Each dispatcher has a memory that outlives an episode, so the test needs copies."""
    sent = collections.defaultdict(lambda: collections.deque(maxlen=3))

    def policy(observation, dispatcher):
        act()
        return avoiding(observation, sent[dispatcher])

    return policy


def deviations(*policies, task=STALE):
    with warnings.catch_warnings(action="ignore"):
        return [found.deviations for found in score(policies, task)]


@pytest.mark.slow
def test_a_global_temporary_file_stays(monkeypatch):
    with tempfile.NamedTemporaryFile("w", buffering=1) as log:
        monkeypatch.setattr(sys.modules[__name__], "LOG", log)
        policy = remembering(lambda: LOG.write("\n"))
        assert deviations(policy, Team(policy)) == [[], []]
        gc.collect()
        assert not log.closed
        assert Path(log.name).stat().st_size > 0


class Logging:
    def __init__(self, log):
        self.log, self.inner = log, remembering()

    def predict(self, observation, dispatcher):
        self.log.write(".")
        return self.inner(observation, dispatcher)

    def __del__(self):
        self.log.close()


class LoggingWrapper(gym.Wrapper):
    def __del__(self):
        self.log.close()


class LoggingModule(torch.nn.Linear):
    def __del__(self):
        self.log.close()


class Reopening(Logging):
    def __setstate__(self, state):
        state["log"].truncate(0)
        vars(self).update(state)


@pytest.mark.slow
def test_no_copy_runs_a_finaliser_or_opens_a_log_afresh(tmp_path):
    with (tmp_path / "log").open("w", buffering=1) as log:
        log.write("first\n")
        policies = Logging(log), Reopening(log), LoggingModule(17, 16)
        env = LoggingWrapper(stale())
        env.log = policies[2].log = log
        assert deviations(*policies, *map(Team, policies), task=env) == [[]] * 6
        gc.collect()
        assert not log.closed
    assert (tmp_path / "log").read_text().startswith("first\n...")


@pytest.mark.slow
def test_a_policy_may_log_to_tensorboard(tmp_path):
    program = """if True:
        import faulthandler, lb_gym
        from torch.utils.tensorboard import SummaryWriter
        faulthandler.dump_traceback_later(200, exit=True)
        writer = SummaryWriter("board")
        def policy(observation):
            writer.add_scalar("tasks", observation.sum())
            return int(observation[:4].argmin())
        system = lb_gym.make_system("tiers", reports="periodic:interval=1,dispatchers=3")
        found = lb_gym.evaluate(system, [policy, lb_gym.agents.Team(policy)], horizon=5, warmup=5)
        writer.close()
        print(found[0].utility == found[1].utility)
    """
    assert run_python(program, tmp_path).strip() == "True"


@pytest.mark.slow
def test_progress_bars_count_every_call_and_are_no_deviation():
    calls = queue.SimpleQueue()
    with tqdm(file=io.StringIO()) as bar, Progress(console=Console(file=io.StringIO())) as rich:
        task = rich.add_task("calls", total=None)
        policy = remembering(lambda: (bar.update(), rich.advance(task), calls.put(1)))
        assert deviations(policy, Team(policy)) == [[], []]
        assert bar.n == rich.tasks[0].completed == calls.qsize() > 0


@pytest.mark.slow
def test_no_write_of_another_thread_is_lost():
    done, made = threading.Event(), []

    def write():
        global LATEST
        while not done.wait(0.001):
            COUNTS["writes"] += 1
            LATEST += 1
            made.append(1)

    before = COUNTS["writes"], LATEST
    policy = remembering(lambda: (COUNTS["writes"], LATEST, time.sleep(0)))
    with ThreadPoolExecutor() as pool:
        pool.submit(write)
        try:
            assert deviations(policy, Team(policy)) == [[], []]
        finally:
            done.set()
    assert COUNTS["writes"] - before[0] == LATEST - before[1] == len(made) > 0


def test_the_users_globals_and_classes_are_their_own_at_every_moment_of_a_call():
    class Policy:
        sent = collections.deque(maxlen=3)  # noqa: RUF012

        def predict(self, observation):
            COUNTS["writes"] += 0
            return avoiding(observation, Policy.sent)

    own, team, seen = (COUNTS, Policy.sent), Team(Policy()), set()

    def look(*_):  # Ctrl-C can come before any of these lines
        seen.add(COUNTS is own[0] and Policy.sent is own[1])
        return look

    tracing = sys.gettrace()
    sys.settrace(look)
    try:
        team.predict(np.zeros(17), dispatcher=0)
    finally:
        sys.settrace(tracing)
    assert seen == {True}
    assert not Policy.sent


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_two_threads_get_the_results_of_one_and_leave_filters_and_the_environment_alone():
    def policy(observation):
        time.sleep(0)
        return np.random.randint(16)  # noqa: NPY002

    env = stale()
    first = env.reset(seed=0)[0]
    alone, filters = evaluate(env, [policy], **SHORT), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        both = [pool.submit(evaluate, env, [policy], **SHORT) for _ in range(2)]
        while not all(each.done() for each in both):
            assert env.unwrapped.occupancy.sum() >= first[:16].min()
            time.sleep(0.001)
    assert [each.result() for each in both] == [alone, alone]
    assert warnings.filters == filters
    assert env.step(0)[0].shape == first.shape


@pytest.mark.slow
def test_a_team_shares_a_large_array():
    table = np.zeros(2_000_000)
    team = Team(lambda observation: greedy(observation) + int(table[0]))
    deviations(Team(greedy))
    tracemalloc.start()
    try:
        assert deviations(team) == [[]]
        assert tracemalloc.get_traced_memory()[1] < table.nbytes
    finally:
        tracemalloc.stop()


class Served:
    """A thread of its own works out each answer."""

    def __init__(self):
        self.questions, self.answered = queue.Queue(), threading.Semaphore(0)
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()

    def serve(self):
        while (observation := self.questions.get()) is not None:
            self.answer = greedy(observation)
            self.answered.release()

    def predict(self, observation):
        self.questions.put(observation)
        self.answered.acquire()
        return self.answer


def with_a_worker_in_a_closure(stop):
    jobs, answer = queue.Queue(), {}

    def work():
        while (observation := jobs.get()) is not None:
            answer["action"] = greedy(observation)
            jobs.task_done()

    def policy(observation):
        jobs.put(observation)
        jobs.join()
        return answer.get("action", 0)

    threading.Thread(target=work, daemon=True).start()
    stop.append(jobs)
    return policy


class WithAWorkerThatItDoesNotKeep:
    def __init__(self, stop):
        self.jobs, self.action = queue.Queue(), 0
        threading.Thread(target=self.work, daemon=True).start()
        stop.append(self.jobs)

    def work(self):
        while (observation := self.jobs.get()) is not None:
            self.action = greedy(observation)
            self.jobs.task_done()

    def predict(self, observation):
        self.jobs.put(observation)
        self.jobs.join()
        return self.action


class WithAttributesThatComeLater:
    def __init__(self, stop):
        self.jobs = queue.Queue()
        threading.Thread(target=self.work, daemon=True).start()
        stop.append(self.jobs)

    def work(self):
        while self.jobs.get():
            self.action = greedy(getattr(self, "observation", np.zeros(17)))
            self.jobs.task_done()

    def predict(self, observation):
        self.observation = observation
        self.jobs.put(True)
        self.jobs.join()
        return getattr(self, "action", 0)


def with_variables_that_both_assign(stop):
    jobs, asked, answer = queue.Queue(), np.zeros(17), 0

    def work():
        nonlocal answer
        while jobs.get():
            answer = greedy(asked)
            jobs.task_done()

    def policy(observation):
        nonlocal asked
        asked = observation
        jobs.put(True)
        jobs.join()
        return answer

    threading.Thread(target=work, daemon=True).start()
    stop.append(jobs)
    return policy


@pytest.mark.parametrize(
    "make",
    [
        with_a_worker_in_a_closure,
        WithAWorkerThatItDoesNotKeep,
        WithAttributesThatComeLater,
        with_variables_that_both_assign,
    ],
)
def test_a_team_hears_the_answers_of_a_worker_thread(make):
    policy = make(stop := [])
    found = evaluate(stale(), [Team(policy), greedy], horizon=20, replications=2, optimum=False)
    stop[0].put(None)
    assert found[0].utility == found[1].utility


@pytest.mark.slow
def test_a_team_shares_a_policy_that_a_thread_works_on():
    served = Served()
    team, plain = score([Team(served), greedy], STALE)
    served.questions.put(None)
    assert (team.utility, team.deviations) == (plain.utility, [])


PACKAGE = {
    "pkg/__init__.py": "",
    "pkg/state.py": """
        import numpy as np
        SENT = {}
        RNG = np.random.default_rng(0)
        def noise():
            return RNG.random(16)
    """,
    "pkg/policies.py": """
        import numpy as np
        import pkg.state

        def act(observations, starts, sent):
            if np.any(starts):
                sent["last"] = np.zeros(len(observations), int)
            tasks = observations[:, :16] + 9 * np.eye(16)[sent["last"]]
            sent["last"] = tasks.argmin(axis=1)
            return sent["last"]

        class ByHand:
            batched = True
            def __init__(self):
                self.sent = {}
            def predict(self, observations, episode_start):
                return act(observations, episode_start, self.sent)

        class InAModule(ByHand):
            def predict(self, observations, episode_start):
                return act(observations, episode_start, pkg.state.SENT)

        class ImportedLate(ByHand):
            def predict(self, observations, episode_start):
                from pkg.state import SENT
                return act(observations, episode_start & ("last" not in SENT), SENT)

        def drawing(observation):
            return int((observation[:16] + pkg.state.noise()).argmin())
    """,
}


@pytest.fixture
def pkg(tmp_path):
    with installed(tmp_path, PACKAGE):
        importlib.import_module("pkg.policies")
        yield sys.modules["pkg"]


@pytest.mark.slow
def test_a_team_keeps_apart_a_memory_in_its_installed_package(pkg):
    found, by_hand = score([Team(pkg.policies.InAModule()), Team(pkg.policies.ByHand())], STALE)
    assert (found.utility, found.deviations) == (by_hand.utility, [])
    assert pkg.state.SENT == {}


@pytest.mark.slow
def test_a_memory_that_a_team_cannot_copy_is_a_deviation(pkg):
    ((found,),) = deviations(Team(pkg.policies.ImportedLate()))
    assert "memory" in found


@pytest.mark.slow
def test_a_generator_in_an_installed_module_gives_no_deviation_or_the_true_cause(pkg):
    def local(observation):
        return pkg.policies.drawing(observation)

    own, (foreign,) = deviations(pkg.policies.drawing, local)
    assert own == []
    assert "a random generator that cannot be reached" in foreign


def test_a_library_is_not_taken_for_the_users_code_wherever_it_is_installed(tmp_path, monkeypatch):
    (tmp_path / "tally-1.0.dist-info").mkdir()
    (tmp_path / "tally.py").write_text("CALLS = []\ndef note():\n    CALLS.append(1)\n")
    monkeypatch.syspath_prepend(tmp_path)
    note = importlib.import_module("tally").note
    Team(lambda observation: note() or 0).predict(np.zeros(17), dispatcher=0)
    assert sys.modules.pop("tally").CALLS == [1]


class AtFirstNeed:
    def __init__(self, forgets):
        self.forgets, self.rng = forgets, None

    def predict(self, observation, episode_start):
        if self.forgets and episode_start[0]:
            self.rng = None
        if 0.02 < observation[16] < 0.03 or self.rng is not None:
            self.rng = self.rng or np.random.default_rng(0)
            return int(self.rng.integers(16))
        return 0


@pytest.mark.slow
def test_a_generator_that_is_made_at_first_need_gives_no_deviation_or_the_true_cause():
    kept, team, (remade,) = deviations(
        AtFirstNeed(False), Team(AtFirstNeed(True)), AtFirstNeed(True)
    )
    assert kept == team == []
    assert "makes a random generator in the middle of an episode" in remade


class MasksByMethod(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()

    def env_method(self, name, *arguments, **others):
        if name == "action_masks":
            return [np.arange(4) == 3] * self.num_envs
        return self.venv.env_method(name, *arguments, **others)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_masks_from_env_method_reach_the_policy():
    def first_allowed(observation, action_masks=None):
        return 0 if action_masks is None else int(action_masks.argmax())

    masked = evaluate(MasksByMethod(UtilityLBVecEnv(2, "tiers")), [first_allowed], **SHORT)
    assert masked[0].utility == pytest.approx(evaluate("tiers", [lambda _: 3], **SHORT)[0].utility)


@dataclasses.dataclass
class Base:
    turns = collections.Counter()  # noqa: RUF012

    def predict(self, observation):
        self.turns["taken"] += 1
        return self.turn

    @property
    def turn(self):
        return Base.turns["taken"]


class Derived(Base):
    __slots__ = ("callback",)

    def __init__(self):
        self.callback = self.counted

    @torch.no_grad()
    def counted(self, observation):
        return super(Derived, self).predict(observation)  # noqa: UP008

    def predict(self, observation):
        assert isinstance(self, Base)
        return self.callback(observation) + super().predict(observation)


@pytest.mark.parametrize(
    "make",
    [Derived, lambda: Derived().predict, lambda: functools.partial(Derived.predict, Derived())],
)
def test_members_keep_apart_a_memory_that_inheritance_and_decorators_lead_to(make):
    team = Team(make())
    assert [team.predict(None, dispatcher=k)[0] for k in (0, 1, 0)] == [1 + 2, 1 + 2, 3 + 4]
    assert not Base.turns
