"""Many runs from one file. Running it again goes on where it stopped."""

import itertools
import logging
from pathlib import Path
from typing import Any

from lambertloss.errors import UserError
from lambertloss.trainer import run_folder
from lambertloss.trainer.config import Recipe, make_recipe, read_toml
from lambertloss.trainer.loop import train
from lambertloss.trainer.metrics import read_metrics
from lambertloss.trainer.toy import prepare_task
from lambertloss.trainer.world import World

log = logging.getLogger(__name__)
KEYS = ("recipe", "toy", "set", "objective", "grid")


def _points(path: Path, sweep: dict[str, Any]) -> list[dict[str, Any]]:
    if unknown := sweep.keys() - KEYS:
        raise UserError(f"{path}: unknown key {min(unknown)}; a sweep has {', '.join(KEYS)}")
    grids = sweep.get("grid")
    if not isinstance(grids, list) or not all(
        isinstance(g, dict) and all(isinstance(v, list) for v in g.values()) for g in grids
    ):
        raise UserError(f"{path}: a sweep needs [[grid]] tables whose values are lists")
    return [dict(zip(grid, values, strict=True)) for grid in grids for values in itertools.product(*grid.values())]


def expand(path: Path, folder: Path, flags: dict[str, Any], world: World) -> list[Recipe]:
    """Later wins: the toy task, the recipe, [set], [objective.NAME], the grid, the flags."""
    sweep = read_toml(path)
    points = _points(path, sweep)
    base = (read_toml(path.parent / sweep["recipe"]) if "recipe" in sweep else {}) | sweep.get("set", {})

    def resolve(start: dict[str, Any], point: dict[str, Any]) -> Recipe:
        objective = (base | point).get("objective", "lambert")
        point = {key: value for key, value in point.items() if (objective, key) != ("grpo", "beta")}
        values = make_recipe(
            start | base | sweep.get("objective", {}).get(objective, {}) | point, str(path)
        ).model_dump()
        values |= flags
        name = ",".join(f"{key}={values[key]}" for key in dict.fromkeys(itertools.chain(*points))).replace("/", "_")
        return make_recipe(values | {"output_dir": str(folder / name)}, "flags", strict=False)

    for point in points:
        resolve({}, point)  # a mistake shows before any warm-up
    start = world.on_first(lambda: prepare_task(folder / "task", **sweep["toy"])) if "toy" in sweep else {}
    return list({recipe.output_dir: recipe for recipe in (resolve(start, point) for point in points)}.values())


def run_sweep(recipes: list[Recipe], world: World) -> bool:
    """False if it was asked to stop."""
    for number, recipe in enumerate(recipes, 1):
        folder = Path(recipe.output_dir)
        run_folder.check_usable(recipe, resume=True, overwrite=False)
        if (folder / "model").exists() and read_metrics(folder / "metrics.jsonl")[-1]["step"] >= recipe.steps:
            continue
        log.info("run %d of %d: %s", number, len(recipes), folder.name)
        if not train(recipe, world, resume=True):
            return False
    return True
