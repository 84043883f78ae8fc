"""lb-gym evaluate"""

from lb_gym._checks import InputError
from lb_gym._evaluation.suite import evaluate
from lb_gym._progress import bars
from lb_gym.train._cli.flags import Evaluate
from lb_gym.train._cli.inputs import system_of, system_of_first_run
from lb_gym.train._cli.terminal import print_json, say
from lb_gym.train._reports.verdict import BALANCERS_RULES, verdict


def run(flags: Evaluate) -> None:
    names = flags.agents
    if names is None and flags.report is not None and not flags.exact:
        names = (*BALANCERS_RULES, "jlmu", "tuned")
    elif names is None:
        names = ("jlmu", "whittle") if flags.exact else ("jlmu", "slta", "whittle")
    if flags.report is not None and flags.report.is_file():
        raise InputError(f"{flags.report} is a file, not a folder.")
    system = system_of(flags, "hedge" if flags.scenario else system_of_first_run(names))
    settings = ("horizon", "warmup", "replications", "seed", "exact", "threads", "holdout")
    with bars():
        evaluation = evaluate(system, names, **{name: getattr(flags, name) for name in settings})
    if not flags.json:
        print(evaluation, flush=True)
    advice = {}
    if flags.report is not None:
        from lb_gym.train._reports.advice import write_advice

        advice = {
            "verdict": verdict(evaluation),
            "report": str(write_advice(flags.report, evaluation)),
        }
    if flags.json:
        print_json(evaluation.to_dict() | advice)
        return
    for name, text in advice.items():
        say(f"{name}: {text}")
