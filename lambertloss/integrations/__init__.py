"""Thin adapters for other trainers. Each imports its host library itself."""

import importlib.metadata
import re


def require_version(package: str, oldest: tuple[int, ...], first_unsupported: tuple[int, ...]) -> None:
    wanted = f"{package}>={'.'.join(map(str, oldest))},<{'.'.join(map(str, first_unsupported))}"
    try:
        installed = importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        raise ImportError(f"this part of lambertloss needs {package}: pip install '{wanted}'") from None
    if not oldest <= tuple(map(int, re.findall(r"\d+", installed)[:3])) < first_unsupported:
        raise ImportError(f"lambertloss does not support {package} {installed}: pip install '{wanted}'")
