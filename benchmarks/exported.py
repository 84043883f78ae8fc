"""What an exported policy costs the real HAProxy for each connection, beside plain leastconn."""

import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import lb_gym

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from balancers import Rig, checking_every, plain_haproxy, poisson_trace

TASKS = 2000
ROUNDS = 5
SPLIT = 'order = [{ class = "capped", fill_to = 1, pools = 1 }, { class = "capped", fill_to = 2 }]'


def microseconds(rig: Rig, configuration: str) -> float:
    """HAProxy's CPU time for a connection. Health checks come by the clock, and are put off."""
    rig.start("haproxy", checking_every("24h", configuration))
    schedule = Path(f"/proc/{rig.process.pid}/schedstat")
    rig.play(poisson_trace(0, 50, 8))
    before = int(schedule.read_text().split()[0])
    rig.play(poisson_trace(0, TASKS, 32))
    return (int(schedule.read_text().split()[0]) - before) / TASKS / 1000


def measure() -> Iterator[tuple[int, list[float]]]:
    """For each number of servers: plain leastconn, JLMU, and a policy with a split step."""
    for n in (16, 1000):
        with (
            tempfile.TemporaryDirectory() as name,
            Rig(lb_gym.make_system("tiers", n=n), Path(name)) as rig,
        ):
            split = Path(name, "split.toml")
            split.write_text(SPLIT)
            texts = [plain_haproxy(rig.system, rig.bind, "tcp")]
            texts += [lb_gym.export(rig.system, agent, bind=rig.bind) for agent in ("jlmu", split)]
            rounds = [[microseconds(rig, text) for text in texts] for _ in range(ROUNDS)]
        yield n, [statistics.median(times) for times in zip(*rounds, strict=True)]
