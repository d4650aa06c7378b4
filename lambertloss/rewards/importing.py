"""Finding a function or a class by its module's name or its file's path."""

import functools
import hashlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from lambertloss.errors import UserError
from lambertloss.given import GIVEN, given_object


@functools.cache
def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    name = f"{path.stem.replace('.', '_')}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"  # it may be called math.py
    spec: Any = importlib.util.spec_from_file_location(name, path)
    sys.path.append(str(path.parent))  # for the files beside it
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def import_function(spec: str, module: str, function: str, kind: str = "reward") -> Callable[..., Any]:
    if module == GIVEN:
        return given_object(f"{module}:{function}")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        is_file = module.endswith(".py") and ("/" in module or Path(module).is_file() or module.count(".") == 1)
        found = _import_file(Path(module).expanduser().resolve()) if is_file else importlib.import_module(module)
        return getattr(found, function)
    except (Exception, SystemExit) as error:
        remedy = "give an installed module, one in the current folder or a .py file, and see that it imports"
        raise UserError(f"{kind} {spec} could not be loaded ({error!r}); {remedy}") from None
