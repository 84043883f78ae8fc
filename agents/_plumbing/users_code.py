"""Policies named as `file.py:name` or `module:name`. Loading one runs that code."""

import importlib
import importlib.util
import inspect
import operator
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from lb_gym._checks import InputError, unknown

CODE = re.compile(r"(?P<source>.+\.py|[^\W\d][\w.]*):(?P<name>[^\W\d][\w.]*)(?::(?P<options>.*))?")


def load(source: str, name: str) -> Any:
    """The object of that name; for a class, an instance."""
    try:
        module = _run_file(Path(source)) if source.endswith(".py") else _import(source)
        if not hasattr(module, name.partition(".")[0]):
            names = [known for known in vars(module) if not known.startswith("_")]
            raise unknown(f"name in {source}", name, names)
        policy = operator.attrgetter(name)(module)
        return policy() if inspect.isclass(policy) else policy
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Loading {source}:{name} raised {type(error).__name__}: {error}"
        ) from error


def source_of(agent: str) -> bytes:
    """The text of the file or module, by which a sweep notices that it has changed."""
    parts = CODE.fullmatch(agent)
    assert parts is not None
    load(parts["source"], parts["name"])
    is_file = parts["source"].endswith(".py")
    path = parts["source"] if is_file else getattr(sys.modules[parts["source"]], "__file__", None)
    return b"" if path is None else Path(path).read_bytes()


def _import(name: str) -> ModuleType:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    return importlib.import_module(name)


def _run_file(path: Path) -> ModuleType:
    """Under a name of its own, so that it replaces no module; its neighbours can be imported."""
    spec = importlib.util.spec_from_file_location(f"_lb_gym_policy_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no file {path}.")
    if str(path.parent.absolute()) not in sys.path:
        sys.path.append(str(path.parent.absolute()))
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
