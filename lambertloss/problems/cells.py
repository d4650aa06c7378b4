"""Lists and objects that a table holds as text: as JSON, or as Python and NumPy print them. Nothing is evaluated."""

import ast
import json
import re
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.rows import Number, Row, check_limits

_STRING = r"""'(?:[^'\\]|\\.)*+'?|"(?:[^"\\]|\\.)*+"? """.strip()
_ITEM_END = re.compile(rf"({_STRING}|[}}\]\d])(\s+(?=['\"{{\[\d-]))?", re.DOTALL)


def _literal(node: ast.expr, lines: list[bytes]) -> Any:
    match node:
        case ast.Constant(value=str() | bool() | None):
            return node.value
        case ast.Constant(value=int() | float()) | ast.UnaryOp(op=ast.USub(), operand=ast.Constant()):
            return Number(lines[node.lineno - 1][node.col_offset : node.end_col_offset].decode())
        case ast.Name(id="nan"):
            return None
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_literal(item, lines) for item in items]
        case ast.Dict(keys=keys, values=values) if None not in keys:
            pairs = zip(filter(None, keys), values, strict=True)
            return {str(_literal(key, lines)): _literal(value, lines) for key, value in pairs}
        case ast.Call(func=ast.Name(id="array") | ast.Attribute(value=ast.Name(id="np")), args=[inner]):
            return _literal(inner, lines)
    raise ValueError("it holds more than text, numbers, lists and objects")


def _parsed(row: Row, text: str) -> Any:
    try:
        try:
            return json.loads(text, parse_float=Number, parse_int=Number, parse_constant=lambda _: None)
        except ValueError:
            source = _ITEM_END.sub(
                lambda item: item.group(1) + ", " * bool(item.group(2)), text.strip()
            )  # NumPy has no commas
            return _literal(ast.parse(source, mode="eval").body, source.encode().splitlines())
    except (ValueError, SyntaxError, RecursionError, MemoryError) as error:
        cause = f"the cell that starts {text[:30]!r} is not valid JSON or a printed value ({error})"
        raise UserError(f"{row.place}: {cause}; export the table as JSON Lines or Parquet") from None


def nested_value(row: Row, text: str) -> Any:
    check_limits(row.place, value := _parsed(row, text))
    return value
