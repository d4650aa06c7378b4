"""Rows from JSON Lines, JSON, CSV, TSV and Parquet files, and from the Hugging Face Hub. Numbers stay text."""

import csv
import itertools
import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lambertloss.errors import UserError
from lambertloss.given import GIVEN, given_object
from lambertloss.problems.escapes import lost_backslash
from lambertloss.problems.limits import most_bytes, too_large
from lambertloss.problems.text_files import read_text

log = logging.getLogger(__name__)

MAX_ROW_CHARACTERS = 4_000_000
MAX_NESTING = 32
HEADER_SEARCH_LINES = 50
DOUBLED_FOR_EACH_SLIP = 200  # a file with this many right backslashes for each wrong one was not typed
SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet")
HUB_SETS = {
    "deepscaler": "agentica-org/DeepScaleR-Preview-Dataset:train",
    "aime25": "math-ai/aime25:test",
    "amc23": "math-ai/amc23:test",
    "minerva": "math-ai/minervamath:test",
    "brumo": "MathArena/brumo_2025:train",
}
_IN_ANSWER = re.compile(r'(?i)(answers?|truth|gold|gt|target|label)"\s*:\s*\[?\s*"[^"]*$')
_SURROGATE = re.compile("[\ud800-\udfff]")
_MOST_EXPANSION, _ALWAYS_READ = 1000, 256 << 20  # of a Parquet file; and bytes that it may always expand to
_ROW_BYTES = 256  # that Python needs for an empty one
_SPACE = re.compile(r"\s*")


class Row(NamedTuple):
    place: str  # "file:line", or "name: row n"
    fields: dict[str, Any]
    decimal_commas: bool = False  # from a kind of file whose writers may put 1,5 for 1.5


class Number(str):
    """A JSON number, as it was written."""


def column_key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\ufeff\u200b").casefold())


def check_limits(place: str, value: Any) -> None:
    level, size = [value], 0
    for _ in range(MAX_NESTING + 1):
        texts = [item for item in level if isinstance(item, str)]
        size += sum(map(len, texts))
        if half := next(filter(None, (_SURROGATE.search(text) for text in texts if not text.isascii())), None):
            raise UserError(f"{place}: {half.group()!a} is half of a character, as when an emoji is cut; remove it")
        nests = [item.values() if isinstance(item, dict) else item for item in level if isinstance(item, (dict, list))]
        if size > MAX_ROW_CHARACTERS:
            raise _too_long(place)
        if not nests:
            return
        level = list(itertools.chain.from_iterable(nests))
    raise _too_deep(place)


def _too_long(place: str) -> UserError:
    return UserError(f"{place}: the row is over the limit of {MAX_ROW_CHARACTERS:,} characters; shorten or remove it")


def _too_deep(place: str) -> UserError:
    return UserError(f"{place}: the row is nested more than {MAX_NESTING} levels deep; flatten or remove it")


def _lines(text: str) -> Iterator[str]:
    return (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs) and (clashes := [key for key, value in pairs if fields[key] != value]):
        raise ValueError(f"the key {clashes[0]!r} has two values")
    return fields


_DECODER = json.JSONDecoder(
    parse_float=Number, parse_int=Number, parse_constant=lambda _: None, object_pairs_hook=_unique_keys
)


def _decode(path: Path, text: str, start: int, line: int) -> tuple[Any, int]:
    try:
        return _DECODER.raw_decode(text, start)
    except RecursionError:
        raise _too_deep(f"{path}:{line}") from None
    except json.JSONDecodeError as error:
        line += text.count("\n", start, min(error.pos, len(text.rstrip())))
        hint = "; in JSON a backslash is written twice" if "escape" in error.msg else ""
        raise UserError(f"{path}:{line}: not valid JSON: {error.msg} (column {error.colno}){hint}") from None
    except ValueError as error:
        raise UserError(f"{path}:{line}: {error}; keep one") from None


def _check_backslashes(path: Path, text: str) -> None:
    """Public sets have a few problems that were damaged long before the file was written. Those only draw a warning."""
    lines = enumerate(_lines(text), 1)
    slips = [(number, match) for number, line in lines if "\\" in line and (match := lost_backslash(line))]
    if not slips:
        return
    in_answers = [slip for slip in slips if _IN_ANSWER.search(slip[1].string[: slip[1].start()][-200:])]
    number, match = (in_answers or slips)[0]
    cause = f"{path}:{number}: in JSON, {match.group()} begins with a control character"
    remedy = f"write each backslash twice, as in \\{match.group()}"
    if in_answers or len(slips) * DOUBLED_FOR_EACH_SLIP > text.count("\\\\"):
        raise UserError(f"{cause}; {remedy}")
    log.warning("%s. %d such lines are read as they are; to mend them, %s", cause, len(slips), remedy)


def _object_row(place: str, value: Any) -> Row:
    if not (isinstance(value, dict) and all(isinstance(name, str) for name in value)):
        raise UserError(f"{place}: each row must be a JSON object with named fields")
    check_limits(place, value)
    return Row(place, value)


def json_lines(path: Path, text: str) -> Iterator[Row]:
    for number, line in enumerate(_lines(text), 1):
        if len(line) > MAX_ROW_CHARACTERS:
            raise _too_long(f"{path}:{number}")
        if line := line.strip().lstrip("\ufeff"):  # files that were joined keep their marks
            value, end = _decode(path, line, 0, number)
            if end < len(line):
                raise UserError(f"{path}:{number}: text follows the JSON object; put one object on each line")
            yield _object_row(f"{path}:{number}", value)


def _is_keyed(value: dict[str, Any], is_header: Callable[[list[str]], bool]) -> bool:
    return all(isinstance(item, dict) for item in value.values()) and any(
        is_header(list(item)) for item in value.values()
    )


def _json_documents(path: Path, text: str, is_header: Callable[[list[str]], bool]) -> Iterator[Row]:
    """A list of rows, an object that holds one such list or has a row for each id, or one row after another."""
    position, line = 0, 1
    while (start := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", position, start)
        value, position = _decode(path, text, start, line)
        if isinstance(value, dict) and not is_header(list(value)):
            lists = [item for item in value.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
            value = lists[0] if len(lists) == 1 and is_header(list(lists[0][0])) else value
        if isinstance(value, dict) and not is_header(list(value)) and _is_keyed(value, is_header):
            value = [{"id": key} | item for key, item in value.items()]
        if isinstance(value, list):
            yield from (_object_row(f"{path}: row {number}", item) for number, item in enumerate(value, 1))
        else:
            yield _object_row(f"{path}:{line}", value)
        line += text.count("\n", start, position)


def _has_several_names(cells: list[str]) -> bool:
    return sum(bool(cell.strip()) for cell in cells) > 1


def _is_one_name(cells: list[str]) -> bool:
    return len(cells) == 1 and cells[0].strip().isidentifier()


def _find_header(path: Path, text: str, tests: list[Callable[[list[str]], bool]]) -> tuple[int, str, list[str]]:
    """The first line that passes a test. A later test counts only if no line passes the earlier ones."""
    lines = list(itertools.islice(_lines(text), HEADER_SEARCH_LINES))
    for is_header, (number, line) in itertools.product(tests, enumerate(lines)):
        for delimiter in "\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|":
            cells = next(csv.reader([line[:100_000].rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])
            if is_header(cells):
                return number, delimiter, cells
    raise UserError(
        f"{path}:1: no header with a problem and an answer column in the first {HEADER_SEARCH_LINES} lines "
        f"(the file starts {text[:60]!r}); name them with --problem-column and --answer-column, "
        "or check --prompt-template"
    )


def _table(path: Path, text: str, header_tests: list[Callable[[list[str]], bool]]) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    skipped, delimiter, header = _find_header(path, text, header_tests)
    if repeated := [name for name, count in Counter(map(column_key, header)).items() if name and count > 1]:
        raise UserError(f"{path}:{skipped + 1}: two columns are named {repeated[0]!r}; rename one")
    lines = itertools.islice(_lines(text), skipped + 1, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        place = f"{path}:{skipped + reader.line_num + 2}"
        try:
            cells = next(reader, None)
        except csv.Error as error:
            if "field limit" in str(error):
                raise _too_long(place) from None
            raise UserError(f"{place}: a quoted cell is broken ({error}); close it, and double inner quotes") from None
        if cells is None:
            return
        if any(cell.strip() for cell in cells[len(header) :]):
            cause = f"{len(cells)} cells under {len(header)} headers"
            raise UserError(f"{place}: {cause}; put quotes around cells that hold {delimiter!r}")
        if any(cell.strip() for cell in cells) and cells != header:
            check_limits(place, cells)
            yield Row(place, dict(itertools.zip_longest(header, cells[: len(header)])), delimiter == ";")


def _batches(path: Path, file: Any) -> Iterator[Any]:
    """A small file can stand for gigabytes: by compression, by runs of one value, and by repeating a long one."""
    expansion = max(_ALWAYS_READ, _MOST_EXPANSION * path.stat().st_size)
    limit = min(most_bytes(), expansion)

    def check(size: int) -> None:
        if size > expansion:
            cause = f"it expands to more than the limit of {expansion >> 20:,} MiB for a file of its size"
            raise UserError(f"{path}: {cause}; if it is sound, save it as JSON Lines")
        if size > limit:
            raise too_large(path, limit)

    groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
    values = sum(group.column(number).num_values for group in groups for number in range(group.num_columns))
    size = _ROW_BYTES * file.metadata.num_rows
    check(size + max(8 * values, sum(group.total_byte_size for group in groups)))
    largest = max((group.total_byte_size for group in groups), default=0)  # no one value is larger
    for batch in file.iter_batches(min(max(limit // (largest + 1), 1), 1024)):
        check(size := size + batch.nbytes)
        yield batch


def _parquet(path: Path) -> Iterator[Row]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def cells(column: Any) -> list[Any]:
        if not pa.types.is_float32(column.type):
            return column.to_pylist()
        # Widening a float32 0.1 first would give 0.10000000149.
        return [None if text in (None, "nan") else Number(text) for text in column.cast(pa.string()).to_pylist()]

    try:
        number = itertools.count(1)
        for batch in _batches(path, pq.ParquetFile(path)):
            for values in zip(*map(cells, batch.columns), strict=True):
                yield _object_row(f"{path}: row {next(number)}", dict(zip(batch.schema.names, values, strict=True)))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"{path}: not a readable Parquet file ({error}); copy or export it again") from None


def _hub(source: str) -> Iterator[Row]:
    import datasets

    name, _, split = HUB_SETS.get(source.casefold(), source).partition(":")
    name, _, subset = name.partition("@")
    try:
        splits = datasets.load_dataset(name, subset or None)
    except Exception as error:  # the Hub client raises many kinds
        hint = f"give a file, a Hub id such as org/name, or one of {', '.join(HUB_SETS)}"
        raise UserError(f"{source} is no file here, and could not be loaded from the Hub ({error}); {hint}") from None
    if not split and len(splits) == 1:
        (split,) = splits
    if split not in splits:
        raise UserError(f"{source} has the splits {', '.join(splits)}; name one, as in {name}:{next(iter(splits))}")
    yield from (_object_row(f"{source}: row {number}", fields) for number, fields in enumerate(splits[split], 1))


def read_rows(
    source: str, is_header: Callable[[list[str]], bool], encoding: str | None = None, *, any_columns: bool = False
) -> Iterator[Row]:
    """`is_header` says whether some names are the wanted columns, and so finds them under a title or in a wrapper.

    `any_columns`: a table that lacks those is read all the same.
    """
    if str(source).startswith(GIVEN):
        return (_object_row(f"{source}: row {number}", row) for number, row in enumerate(given_object(source), 1))
    path = Path(source).expanduser()
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES and not path.is_file():
        return _hub(source)
    if suffix not in SUFFIXES:
        raise UserError(f"{path}: unknown kind of file; save it as one of {', '.join(SUFFIXES)}")
    if suffix == ".parquet":
        return _parquet(path)
    text = read_text(path, encoding)
    if suffix in (".csv", ".tsv"):
        return _table(path, text, [is_header, _has_several_names, _is_one_name] if any_columns else [is_header])
    _check_backslashes(path, text)
    if suffix == ".json" or re.match(r"\s*(\[|\{[ \t]*\n)", text):
        return _json_documents(path, text, is_header)
    return json_lines(path, text)
