"""Installs as users make them, run from outside the checkout."""

import os
import re
import subprocess
import sys

import pytest
from manual import ROOT

pytestmark = pytest.mark.slow


def pip(*arguments, **environment):
    command = [sys.executable, "-m", "pip", *map(str, arguments), "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)


def python(folder, *arguments):
    """With `folder` first on the path, and without the start-up hook of the editable install."""
    path = os.pathsep.join([str(folder), *(entry for entry in sys.path if entry.endswith("site-packages"))])
    environment = os.environ | {"PYTHONPATH": path}
    done = subprocess.run(
        [sys.executable, "-S", *arguments], cwd=folder.parent, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def test_the_demo_learns_and_the_check_passes_from_an_installed_wheel(tmp_path):
    pip("wheel", ROOT, "--wheel-dir", tmp_path)
    pip("install", *tmp_path.glob("*.whl"), "--target", tmp_path / "site")
    done = python(tmp_path / "site", tmp_path / "site/bin/lambertloss", "demo", "--output-dir", "demo")
    before, after = map(float, re.findall(r"([\d.]+)% (?:before|after)", done.stdout))
    assert (
        after >= before + 25
        and "native head" in done.stderr
        and "auto made 0 backward" in done.stderr
        and (tmp_path / "demo/demo.png").exists()
    )

    # With nothing but torch, and what torch itself needs.
    script = """
import os, sys
sys.modules.update(dict.fromkeys(["transformers", "pydantic", "scipy", "matplotlib", "tqdm", "psutil"]))
os.environ.pop("TRITON_INTERPRET", None)
from lambertloss.cli import main
from lambertloss.tools.device_check import timing
timing.CPU_SHAPE = (64, 64, 5000)
sys.exit(main(["check"]))
"""
    report = python(tmp_path / "site", "-c", script).stdout
    assert "comparisons passed" in report and re.search(r"torch.compile \| [\d.]+ ", report)


def test_without_a_compiler_the_install_works_and_says_so(tmp_path):
    pip("install", ROOT, "--target", tmp_path / "site", CMAKE_ARGS="-DCMAKE_CXX_COMPILER=NOTFOUND")
    script = """
import sys, torch, lambertloss
assert not {"transformers", "scipy", "triton", "pydantic"} & set(sys.modules)
print(lambertloss.token_logprobs(torch.ones(1), torch.ones(4, 1), torch.tensor(0)).logprobs.exp().item())
"""
    done = python(tmp_path / "site", "-c", script)
    assert float(done.stdout) == pytest.approx(0.25) and "CPU work will use the slower torch back end" in done.stderr
