"""`python -m lb_gym.train` is `lb-gym train`."""

import sys

from lb_gym._cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
