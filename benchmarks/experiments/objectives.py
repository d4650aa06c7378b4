"""Lambert, OAPL and GRPO on train/cheerful.toml, each tuned alike.

python -m benchmarks.experiments.objectives RESULTS.jsonl

It makes the runs that the file lacks, one on each core, and adds a line for each. Then it prints tables, and
draws RESULTS.png.
"""

import json
import multiprocessing
import os
import sys
from pathlib import Path

from benchmarks.experiments.objective_plan import Results, stages
from benchmarks.experiments.objective_report import draw, tables
from benchmarks.experiments.objective_runs import Setting, run
from lambertloss.trainer.output.metrics import Metrics, read_metrics


def _setting_of(result: Metrics) -> Setting:
    return Setting(**{key: result[key] for key in Setting._fields})


def _complete(file: Path) -> Results:
    results = {_setting_of(result): result for result in read_metrics(file)}
    file.parent.mkdir(parents=True, exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(len(os.sched_getaffinity(0))) as pool:
        for stage in stages(results):
            for result in pool.imap_unordered(run, [setting for setting in stage if setting not in results]):
                results[_setting_of(result)] = result
                with file.open("a") as lines:
                    print(json.dumps(result), file=lines)
                print(f"{len(results)} runs are done", file=sys.stderr)
    return results


def _main(file: Path) -> None:
    results = _complete(file)
    print("\n\n".join(tables(results)))
    draw(results, file.with_suffix(".png"))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
