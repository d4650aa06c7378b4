"""What has moved goes on importing, and running with `python -m`, under its released name."""

import functools
import importlib
import importlib.util
import pkgutil
import sys
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any

from lambertloss.released.places import MOVES, NAMES

# The modules that have lost a name or a submodule.
_LEFT = {place.partition(":")[0] for place in NAMES} | {module.rpartition(".")[0] for module in MOVES}


def current_name(reference: str) -> str:
    """Of a `module` or a `module:function`."""
    module, colon, function = reference.partition(":")
    return MOVES.get(module, module) + colon + function


def _moved_attribute(module: str, name: str) -> Any:
    if place := NAMES.get(f"{module}:{name}") or MOVES.get(f"{module}.{name}"):
        return pkgutil.resolve_name(place)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _forward_attributes(module: ModuleType) -> None:
    vars(module)["__getattr__"] = functools.partial(_moved_attribute, module.__name__)


class _ForwardingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _forward_attributes(module)


class _AliasLoader:
    """Both names give one module, so its classes and state exist once."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVES[module.__name__])

    def get_code(self, name: str) -> CodeType:
        spec: Any = importlib.util.find_spec(MOVES[name])
        return spec.loader.get_code(spec.name)


class _Finder:
    def __init__(self, package: str) -> None:
        self.package = package

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(f"{self.package}."):
            return None
        if name in MOVES:
            moved: Any = importlib.util.find_spec(MOVES[name])
            return ModuleSpec(name, _AliasLoader(), origin=moved.origin)  # type: ignore[arg-type]
        if name not in _LEFT:
            return None
        for finder in sys.meta_path:
            if not isinstance(finder, _Finder) and (spec := finder.find_spec(name, path, target)):
                if spec.origin and spec.origin.endswith(".py"):
                    spec.loader = _ForwardingLoader(name, spec.origin)
                return spec
        return None


def redirect(package: str) -> None:
    """Each package asks for itself: a user's own `benchmarks` is none of our business."""
    sys.meta_path.insert(0, _Finder(package))
    _forward_attributes(sys.modules[package])
