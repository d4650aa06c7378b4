"""JSON lines that each hold a completion, beside what a reward needs to grade it."""

import json
import logging
import re
from pathlib import Path

from lambertloss.errors import UserError
from lambertloss.problems import loading
from lambertloss.problems.escapes import lost_backslash
from lambertloss.problems.fields import field
from lambertloss.problems.golds import ListRule
from lambertloss.problems.reader import ANSWER_COLUMNS, PROBLEM_COLUMNS, SOLUTION_COLUMNS, Problem, Reader
from lambertloss.problems.rows import json_lines
from lambertloss.rewards.answers import final_answer
from lambertloss.rewards.functions import Needs

log = logging.getLogger(__name__)
# Here `output` or `response` is more likely to be a model's text.
_ANSWER_COLUMNS = tuple(name for name in ANSWER_COLUMNS if name not in SOLUTION_COLUMNS)


def read_completions(
    path: Path, text: str, answer_column: str, list_answers: ListRule, needs: Needs
) -> list[tuple[str, Problem] | None]:
    """An entry for each line: None where it has no answer, and the rewards need one."""
    reader = Reader(
        problem_columns=PROBLEM_COLUMNS[:4] if needs.rows else (),
        answer_columns=(answer_column,) if answer_column else _ANSWER_COLUMNS,
        needs=needs._replace(joined=False),
        list_answers=list_answers,
        makes_prompts=False,
    )
    if not (rows := list(json_lines(path, text))):
        return []
    lines = []
    for row in reader.pass_over_empty_columns(rows[0], iter(rows)):
        completion, problem = field(row, "completion"), reader.problem(row)
        if not isinstance(completion, str):
            raise UserError(f"{row.place}: each line needs a completion, as text")
        # A model may write any control character, so in a completion only a broken box is taken for a typing slip.
        typed = [problem.answers, re.findall("\boxed", completion), final_answer(completion)]
        if match := lost_backslash(json.dumps(typed)):
            raise UserError(
                f"{row.place}: in JSON, {match.group()} begins with a control character; double each backslash"
            )
        lines.append((completion, problem))
    loading.report_lists(path, reader)
    problems = [problem for _, problem in lines]
    loading.with_all_columns(problems)
    if not answer_column and (columns := {reader.answer(row).column for row in rows[:100]} - {"answer", ""}):
        log.info("%s: the answers are read from the column %s", path, ", ".join(sorted(columns)))
    lacking = loading.lacking_answers(problems, needs)
    if len(lacking) == len(lines):
        raise UserError(f"{rows[0].place}: each line needs a completion and an answer; see also --answer-column")
    if lacking:
        places = loading.first_few([problem.place for problem in problems if problem.place in lacking])
        log.warning("%s: %d lines have no answer, and get a reward of null (%s)", path, len(lacking), places)
    return [None if problem.place in lacking else (completion, problem) for completion, problem in lines]
