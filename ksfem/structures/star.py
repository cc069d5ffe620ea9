"""The blocks of a CIF, which gemmi parses once the text is CIF 1.1."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, cast

from ksfem.errors import InputError

if TYPE_CHECKING:  # it takes 5 MB on each rank, so only its readers load it
    import gemmi

START = re.compile(r"^[ \t]*+(?:data_|loop_|_)|\Z", re.I | re.M)
NESTED = r"[\[{](?:[^\[\]{}\n]++|\n(?![ \t]*+_)|%s)*+[\]}]"  # a list or table, with no tag in it
# What CIF 1.1 lacks: CIF 2's triple quotes, lists and tables, and hand-typed words with no quotes.
NOT_CIF_1 = re.compile(
    rf"""^;(?s:.*?)(?:\n;|\Z)
    |^(?P<tag>[ \t]*+_\S++[ \t]++)(?P<words>[^\s'"\[{{_\#]\S*+(?:[ \t]++(?!loop_)[^\s_\#]\S*+)++)
    |(?<!\S)(?:\#.*+|loop_(?:\s++(?:_\S++|\#.*+))++
        |(?P<triple>'{{3}}|"{{3}})(?P<long>(?s:.*?))(?P=triple)
        |(?P<quote>['"]).*?(?:(?P=quote)(?!\S)|$)
        |(?P<list>{NESTED % (NESTED % (NESTED % "(?!)"))})(?!\S))""",
    re.I | re.M | re.VERBOSE,
)


class DataBlock(dict[str, list[str]]):
    """The tags that have a known value, in lower case and with _ for the dot of newer files."""

    def __init__(self, parsed: gemmi.cif.Block) -> None:
        import gemmi

        self.parsed, self.conflicts = parsed, set()
        for item in parsed:
            pair = list(cast(tuple[str, ...], item.pair or ()))
            tags, values = (item.loop.tags, item.loop.values) if item.loop else (pair[:1], pair[1:])
            for start, tag in enumerate(x.lower().replace(".", "_") for x in tags):
                column = [gemmi.cif.as_string(x).strip() for x in values[start :: len(tags)]]
                column = ["" if x in ("?", ".") else x for x in column]
                if any(column) and self.setdefault(tag, column) != column:
                    self.conflicts.add(tag)

    def tags(self, pattern: str) -> list[str]:
        return sorted(filter(re.compile(pattern).fullmatch, self))

    def column(self, pattern: str) -> list[str]:
        """The values of the first tag that matches. An unknown value is empty."""
        for tag in self.tags(pattern):
            if tag in self.conflicts:
                raise InputError(f"{tag} is given twice, with different values. Remove one.")
            return self[tag]
        return []

    def value(self, pattern: str) -> str:
        return "".join(self.column(pattern)[:1])


def blocks(text: str) -> list[DataBlock]:
    import gemmi

    start = next(START.finditer(text)).start()  # past a title; the first block may have no name
    body = "data_ " + "\n" * text.count("\n", 0, start) + NOT_CIF_1.sub(_quoted, text[start:])
    try:
        return [DataBlock(x) for x in gemmi.cif.read_string(body.encode("ascii", "replace"), 0)]
    except (RuntimeError, ValueError) as error:
        cause = re.sub(r"^\w+:(\d+)\S*", r"line \1:", str(error))
        raise InputError(
            f"this is not valid CIF ({cause[:120]}). Correct it, or copy the file again if it is "
            "cut off."
        ) from None


def _quoted(found: re.Match[str]) -> str:
    """One quoted value, on as many lines as it had."""
    value = found["words"] or found["list"] or found["long"]
    if value is None:
        return found[0]
    plain = " ".join(value.replace('"', "'").split())
    return f'{found["tag"] or ""}"{plain}"' + "\n" * value.count("\n")
