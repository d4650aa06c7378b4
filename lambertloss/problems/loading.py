"""From a file to its problems: those that can be used, and a report of the rest."""

import itertools
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from lambertloss.errors import UserError
from lambertloss.problems.fields import field
from lambertloss.problems.golds import Finder, ListRule
from lambertloss.problems.limits import within_memory
from lambertloss.problems.messages import SYSTEM_COLUMNS
from lambertloss.problems.reader import ANSWER_COLUMNS, PROBLEM_COLUMNS, Problem, Reader
from lambertloss.problems.rows import Row, column_key, read_rows
from lambertloss.problems.template import LITERAL_BRACES, Template
from lambertloss.problems.text_files import is_utf8
from lambertloss.rewards.answers import stated_answer
from lambertloss.rewards.functions import MOST_COLUMNS, Needs

log = logging.getLogger(__name__)
_LABEL = re.compile(r"|(?:\w*_)?(?:u?u?id|idx|index|source|level|type|subject|difficulty|url|split|year|ability|info)")


def first_few(places: list[str]) -> str:
    return "; ".join(places[:3]) + ("; ..." if len(places) > 3 else "")


def _some_of(names: Iterable[str]) -> str:
    shown = [name[:40] for name in itertools.islice(names, 21)]
    return ", ".join(shown[:20]) + (", ..." if len(shown) > 20 else "")


def _report_unread(source: str, reader: Reader) -> None:
    if places := reader.replies:
        log.warning(
            "%s: dropped the recorded reply at the end of %d chats (%s)", source, len(places), first_few(places)
        )
    # Other answers and labels are no news. Nor is a column that a reward may read.
    names = [name for name in reader.unread if column_key(name) not in ANSWER_COLUMNS]
    is_news = any(
        column_key(name) in SYSTEM_COLUMNS or not (reader.needs.rows or _LABEL.fullmatch(column_key(name)))
        for name in names
    )
    if names:
        message = "%s: the model does not get the columns %s; --prompt-template can name any that it should"
        log.log(logging.WARNING if is_news else logging.INFO, message, source, _some_of(names))


def report_skipped(source: str, what: str, places: list[str]) -> None:
    if places:
        shown = first_few(places)
        log.warning("%s: left out %d row%s with %s (%s)", source, len(places), "s" * (len(places) > 1), what, shown)


def _report_unasked(source: str, problems: list[Problem]) -> None:
    """An environment can ask its own question, so these stay. Among rows that have one, they may be a table's total."""
    places = [problem.place for problem in problems if not problem.text.strip()]
    if 0 < len(places) < len(problems):
        message = "%s: %d of the rows have no question (%s); the environment gets them too, so remove any stray ones"
        log.warning(message, source, len(places), first_few(places))


def report_lists(source: object, reader: Reader) -> None:
    if reader.lists:
        log.info(
            "%s: of the answers that are lists, %d were read as one whole answer and %d as alternatives; "
            "--list-answers overrides that",
            *(source, reader.lists[True], reader.lists[False]),
        )


def with_all_columns(problems: list[Problem]) -> None:
    """A column that only some rows have is None in the others, as in a table."""
    rows = [problem.row.columns for problem in problems if problem.row]
    counts = Counter(name for columns in rows for name in columns)
    # Where rows have keys of their own, filling them all in would take the square of their number.
    names = [name for name, count in counts.items() if len(counts) <= MOST_COLUMNS or 10 * count > len(rows)]
    for columns in rows:
        columns.update({name: None for name in names if name not in columns})


def lacking_answers(problems: list[Problem], needs: Needs) -> set[str]:
    """The places of those that the rewards cannot grade."""

    def has_object(problem: Problem) -> bool:
        answer = problem.row.answer if problem.row and needs.answers != "always" else None
        return isinstance(answer, (dict, list)) and bool(answer)

    lacking = [problem.place for problem in problems if not (problem.answers or has_object(problem))]
    is_fine = needs.answers == "never" or (needs.answers == "if any" and len(lacking) == len(problems))
    return set() if is_fine else set(lacking)


def _nothing_found(reader: Reader, first: Row) -> UserError:
    columns = f"the columns are {_some_of(first.fields)}"
    for name in reader.template.names if reader.template else ():
        if name != "problem" and field(first, name) is None:
            cause = f"prompt_template asks for {{{name}}}, and {columns}"
            return UserError(f"{first.place}: {cause}. Name one of those, or {LITERAL_BRACES}")
    if reader.needs.answers != "always":
        remedy = "Name one with --problem-column, or give a --prompt-template"
        return UserError(f"{first.place}: no row has a problem; {columns}. {remedy}")
    return UserError(
        f"{first.place}: no row has both a problem and an answer; {columns}. Name the right ones with "
        "--problem-column and --answer-column. A reward that takes the row's columns needs no answer"
    )


def read_file(source: str, reader: Reader, encoding: str | None, required_column: str | None = None) -> list[Problem]:
    """`required_column`: an answer's column that the user named, and that a reward could do without."""
    with within_memory(source):
        rows = read_rows(source, reader.is_header, encoding, any_columns=not reader.needs_question)
        if (first := next(rows, None)) is None:
            raise UserError(f"{source}: it has no rows")
        rows = reader.pass_over_empty_columns(first, itertools.chain([first], rows))
        everything = list(map(reader.problem, rows))

    lacking = lacking_answers(everything, reader.needs)
    problems, skipped = [], defaultdict(list)
    for problem in everything:
        if not problem.text.strip() and (reader.needs_question or reader.template):
            skipped["an empty cell in the template" if reader.template else "no problem text"].append(problem.place)
        elif problem.place in lacking:
            skipped["no answer"].append(problem.place)
        else:
            problems.append(problem)
    if not problems:
        raise _nothing_found(reader, first)
    if required_column and all(problem.row and problem.row.answer is None for problem in problems):
        raise UserError(f"{first.place}: there is no column {required_column}; name one of {_some_of(first.fields)}")
    with_all_columns(problems)

    used = "; ".join(itertools.islice(reader.used, 8))
    log.info("%s: %d problems, %s", source, len(problems), f"from the columns {used}" if used else "with no question")
    _report_unread(source, reader)
    _report_unasked(source, problems)
    report_lists(source, reader)
    if doubtful := reader.doubtful:
        shown = first_few(doubtful)
        log.warning("%s: several boxed answers in %d solutions (%s); check them", source, len(doubtful), shown)
    for what, places in skipped.items():
        report_skipped(source, what, places)
    return problems


def read_source(
    source: str,
    *,
    problem_column: str | None = None,
    answer_column: str | None = None,
    encoding: str | None = None,
    or_usual: bool = False,
    stated: Finder = stated_answer,
    prompt_template: str = "",
    list_answers: ListRule = "auto",
    needs: Needs = Needs(),  # noqa: B008
    needs_question: bool = True,
) -> list[Problem]:
    """The problems of a file or Hub set. Rows that are left out are counted in the log.

    `or_usual`: the names and the encoding were given for another file, so they apply only where they fit.
    `stated`: finds the answer in a worked solution.
    """
    reader = Reader(
        problem_columns=(problem_column, *PROBLEM_COLUMNS * or_usual) if problem_column else PROBLEM_COLUMNS,
        answer_columns=(answer_column, *ANSWER_COLUMNS * or_usual) if answer_column else ANSWER_COLUMNS,
        needs=needs,
        list_answers=list_answers,
        template=Template(prompt_template) if prompt_template else None,
        stated=stated,
        needs_question=needs_question,
    )
    if encoding and or_usual and is_utf8(source):
        encoding = None
    return read_file(source, reader, encoding, required_column=None if or_usual else answer_column)
