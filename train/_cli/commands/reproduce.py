"""lb-gym reproduce"""

from lb_gym._progress import bars
from lb_gym.train._cli.flags import Reproduce
from lb_gym.train._cli.terminal import print_json, say
from lb_gym.train._reports.reproduce import reproduce


def run(flags: Reproduce) -> None:
    with bars() as bar:
        report = reproduce(flags.out, flags.what, seed=flags.seed, progress=bar.advance)
    if flags.json:
        print_json({"report": str(report)})
    else:
        say(f"report: {report}")
