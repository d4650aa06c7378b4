"""How reading grows from 40,000 rows to 400,000: `python -m benchmarks.experiments.readers`."""

import csv
import json
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import torch

from lambertloss.memory import peak_memory, reset_peak_memory
from lambertloss.problems.loading import read_source


def write(path: Path, count: int) -> None:
    rows = [{"problem": f"Problem {n}: " + "some words, " * 15, "answer": str(n)} for n in range(count)]
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
    elif path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    else:
        path.write_text(json.dumps(rows) if path.suffix == ".json" else "\n".join(map(json.dumps, rows)))


def measure(path: Path, count: int) -> tuple[float, int]:
    write(path, count)
    before, start = reset_peak_memory(torch.device("cpu")), time.process_time()
    assert len(read_source(str(path))) == count
    return time.process_time() - start, peak_memory(torch.device("cpu")) - before


if __name__ == "__main__":
    for suffix in ("jsonl", "json", "csv", "parquet"):
        with tempfile.TemporaryDirectory() as folder:
            small, large = (measure(Path(folder, f"problems.{suffix}"), count) for count in (40_000, 400_000))
        growth = f"{large[0] / small[0]:.1f} times the time and {large[1] / small[1]:.1f} times the memory"
        print(f"{suffix}: 400,000 rows take {large[0]:.1f} s and {large[1] >> 20} MiB: {growth} of 40,000", flush=True)
