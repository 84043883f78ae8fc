"""Train the agents that ship in the package: python docs/scripts/pretrain.py [NAME ...]"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from lb_gym._cli import main
from lb_gym.agents._parametric.saved import MANIFEST, WEIGHTS
from lb_gym.agents._pretrained import PRETRAINED

LONG = "--steps 8000000 --envs 256 --checkpoint-steps 500000 --validation-steps 4000000"
FLAGS = {
    "general": "--scenario UtilityLB-Any-v0 --algo es",
    "hedge-4": "--scenario hedge --n 4",
    "hedge-8": "--scenario hedge --n 8",
    "hedge-16": "--scenario hedge --n 16",
    "tiers-4": "--scenario tiers --n 4",
    "tiers-8": "--scenario tiers --n 8",
    "tiers-16": f"--scenario tiers --n 16 {LONG} --sb3 batch_size=4096",
}

for name in sys.argv[1:] or FLAGS:
    with tempfile.TemporaryDirectory() as folder:
        if status := main(["train", *FLAGS[name].split(), "--out", folder]):
            sys.exit(status)
        manifest = json.loads(Path(folder, MANIFEST).read_text())
        manifest["command"] = f"lb-gym train {FLAGS[name]} --out {name}"
        (PRETRAINED / name).mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(folder, WEIGHTS), PRETRAINED / name)
        (PRETRAINED / name / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
