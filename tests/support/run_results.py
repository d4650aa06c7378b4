"""Reading the runs that tests make."""

from pathlib import Path

from safetensors.torch import load_file

from lambertloss.trainer.output.metrics import read_metrics


def steps_of(folder):
    """The metrics that do not depend on the clock."""
    timed = ("time_", "tokens_per_second", "peak_memory")
    lines = read_metrics(Path(folder, "metrics.jsonl"))
    return [{key: value for key, value in line.items() if not key.startswith(timed)} for line in lines]


def weights_of(folder):
    return load_file(Path(folder, "model", "model.safetensors"))


def flags(settings):
    for key, value in settings.items():
        yield "--" + key.replace("_", "-")
        yield from map(str, value if isinstance(value, list) else [value])
