"""Edge lists as networkx writes them: two vertices, and a dictionary of the edge's attributes."""

import ast
import re

import numpy as np

from sparsetile.readers import memory, tables
from sparsetile.readers.delimited import Table
from sparsetile.readers.errors import ContentError, quote
from sparsetile.readers.text import Text

_EDGE = re.compile(rb"(\d+)[ \t,;]+(\d+)[ \t,;]+(\{.*\})")
_WEIGHT_ALONE = re.compile(rb"\{'weight': (?:np\.\w+\()?([-+.\de]+)\)?\}")


def recognises(text: Text) -> bool:
    first = re.search(rb"(?m)^[ \t]*([^#\s].*)", text.peek())
    return first is not None and _EDGE.fullmatch(first[1].rstrip()) is not None


def read(text: Text) -> Table:
    """As in networkx, an edge without a `weight` weighs 1, and other attributes do not count."""
    preamble = b""
    while (line := text.next_line()).lstrip()[:1] in b"#":
        preamble += line
    text.unread(line)
    start, parts, is_weighted = text.line + 1, [], False
    for first_line, block in text.blocks():
        rows = []
        for number, line in enumerate(map(bytes.strip, block.split(b"\n")), first_line):
            if line[:1] in b"#":
                continue
            if (edge := _EDGE.fullmatch(line)) is None:
                raise ContentError(f"{quote(line)} is not two vertices and a dictionary", number)
            weight = _weight(edge[3], number)
            is_weighted |= weight is not None
            rows.append(b"%s %s %s\n" % (edge[1], edge[2], weight or b"1"))
        parts.append(tables.convert(b"".join(rows)).reshape(-1, 3))
        memory.check_bytes(2 * sum(part.nbytes for part in parts), "the table", first_line)
    headings = ["source", "target", "weight"][: 2 + is_weighted]
    above = preamble.decode(errors="replace") + " ".join(headings)
    return Table(np.concatenate(parts)[:, : len(headings)], start, above, headings)


def _weight(attributes: bytes, line: int) -> bytes | None:
    if attributes == b"{}":
        return None
    found = _WEIGHT_ALONE.fullmatch(attributes)
    weight = found[1] if found else _parsed_weight(attributes, line)
    if weight is not None and not tables.is_number(weight):
        raise ContentError(f"the weight {quote(weight)} is not a real number", line)
    return weight


def _parsed_weight(attributes: bytes, line: int) -> bytes | None:
    """The text is parsed, and never run."""
    try:
        match ast.parse(attributes.decode(errors="replace"), mode="eval").body:
            case ast.Dict(keys, values):
                for key, value in zip(keys, values, strict=True):
                    if isinstance(key, ast.Constant) and key.value == "weight":
                        return re.sub(r"^np\.\w+\((.*)\)$", r"\1", ast.unparse(value)).encode()
                return None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass
    raise ContentError(f"{quote(attributes)} is not a dictionary of attributes", line)
