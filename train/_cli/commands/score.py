"""lb-gym score"""

from typing import Any

from lb_gym._evaluation.scoring import score, task_of
from lb_gym._progress import bars
from lb_gym.train._cli.flags import Score
from lb_gym.train._cli.terminal import print_json


def run(flags: Score) -> None:
    agents: Any = flags.agents
    tasks: Any = flags.tasks or next(filter(None, map(task_of, agents)), None)
    if flags.method is not None:
        agents = {flags.method: list(agents)}
        tasks = flags.tasks or None
    with bars():
        scores = score(agents, tasks, deterministic=not flags.sample)
    if flags.json:
        print_json({"results": scores.rows(), "summary": scores.summary})
    else:
        print(scores)
