"""Many runs from one file. Running it again goes on where it stopped."""

import itertools
import logging
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lambertloss.errors import UserError
from lambertloss.tools.toy import MOST_CLEAN_STEPS, Task, prepare_task
from lambertloss.trainer.config import Objective, Recipe, make_recipe, overridden, read_toml
from lambertloss.trainer.loop import train
from lambertloss.trainer.output import run_folder
from lambertloss.trainer.output.metrics import read_metrics
from lambertloss.trainer.world import World

log = logging.getLogger(__name__)


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class ToyTask(_Table):
    task: Task = "addition"
    seed: int = Field(0, ge=0)
    spellings: int = Field(1, ge=1)
    most_clean_steps: int = Field(MOST_CLEAN_STEPS, ge=0)


class Sweep(_Table):
    recipe: str = ""
    toy: ToyTask | None = None
    set: dict[str, Any] = {}
    objective: dict[Objective, dict[str, Any]] = {}
    grid: list[dict[str, Annotated[list[Any], Field(min_length=1)]]] = Field(min_length=1)


def _read_sweep(path: Path) -> Sweep:
    try:
        return Sweep.model_validate(read_toml(path))
    except ValidationError as error:
        faults = "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
        raise UserError(
            f"{path}: {faults}. A sweep has a recipe or [toy], [set], [objective.NAME], and [[grid]] tables of lists"
        ) from None


def expand(path: Path, folder: Path, flags: dict[str, Any], world: World) -> list[Recipe]:
    """Later wins: the toy task, the recipe, [set], [objective.NAME], the grid, the flags."""
    sweep = _read_sweep(path)
    points = [dict(zip(grid, row, strict=True)) for grid in sweep.grid for row in itertools.product(*grid.values())]
    base = (read_toml(path.parent / sweep.recipe) if sweep.recipe else {}) | sweep.set

    def resolve(start: dict[str, Any], point: dict[str, Any]) -> Recipe:
        objective = make_recipe(base | point, str(path)).objective
        point = {key: value for key, value in point.items() if (objective, key) != ("grpo", "beta")}
        values = make_recipe(start | base | sweep.objective.get(objective, {}) | point, str(path)).model_dump()
        values = overridden(values, flags)
        name = ",".join(f"{key}={values[key]}" for key in dict.fromkeys(itertools.chain(*points))).replace("/", "_")
        return make_recipe(values | {"output_dir": str(folder / name)}, "flags", strict=False)

    for point in points:
        resolve({}, point)  # a mistake shows before any warm-up
    toy = sweep.toy.model_dump() if sweep.toy else None
    start = world.on_first(lambda: prepare_task(folder / "task", **toy)) if toy else {}
    return list({recipe.output_dir: recipe for recipe in (resolve(start, point) for point in points)}.values())


def run_sweep(recipes: list[Recipe], world: World) -> bool:
    """False if it was asked to stop."""
    for number, recipe in enumerate(recipes, 1):
        folder = Path(recipe.output_dir)
        run_folder.check_usable(recipe, resume=True, overwrite=False)
        export = folder / ("adapter" if recipe.export == "adapter" else "model")
        is_exported = export.exists() and not run_folder.why_outdated(export)
        if is_exported and read_metrics(folder / "metrics.jsonl")[-1]["step"] >= recipe.steps:
            continue
        log.info("run %d of %d: %s", number, len(recipes), folder.name)
        if not train(recipe, world, resume=True):
            return False
    return True
