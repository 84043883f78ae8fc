"""lb-gym score"""

from lb_gym._evaluation.scoring import score
from lb_gym._progress import bars
from lb_gym._tasks import TASKS
from lb_gym.train._cli.flags import Score
from lb_gym.train._cli.inputs import system_of_first_run
from lb_gym.train._cli.terminal import print_json


def run(flags: Score) -> None:
    trained_on = getattr(system_of_first_run(flags.agents), "name", None)
    tasks = flags.tasks or (trained_on if trained_on in TASKS else None)
    with bars():
        scores = score(flags.agents, tasks)
    if flags.json:
        print_json({"results": scores.rows()})
    else:
        print(scores)
