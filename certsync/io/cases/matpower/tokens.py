"""From the text of an .m file to tokens.

Inside [ ] and { }, spaces and line ends separate elements and rows; they come out as "," and ";".
Runs of rows that hold only plain numbers, which are nearly all of a case, become one token each.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from certsync.io import limits
from certsync.io.cases.matpower.values import Matrix, Refusal


class Token(NamedTuple):
    """`kind` is a word for what has a `value`; an operator or a keyword is its own kind."""

    kind: str
    line: int
    value: Any = None


BLOCKS = ("if", "for", "while", "switch", "try")
_KEYWORDS = {word: word for word in (*BLOCKS, "elseif", "else", "case", "otherwise", "catch")}
_KEYWORDS |= {word: word for word in ("function", "return", "break", "continue", "end")}
_KEYWORDS |= dict.fromkeys(("endif", "endfor", "endwhile", "endswitch", "endfunction"), "end")
_SYNONYMS = {"!": "~", "!=": "~=", ".'": "'"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ENDS_VALUE = {"name", "field", "number", "text", "opaque", ")", "]", "}", "'"}
_BEGINS_VALUE = {"name", "number", "text", "opaque", "(", "[", "{", "@", "~"}

_TOKEN = re.compile(
    r"""(?P<space>(?:[ \t\f\v]++|\.\.\.[^\n]*+\n|[%\#][^\n]*+)*+)
    (?: (?P<number>(?:\d++(?:\.(?![*/^\\']|\.\.)\d*+)?|\.\d++)(?:[eEdD][+-]?\d++)?[ij]?)
      | (?P<name>[A-Za-z]\w*+)
      | \.(?P<field>[A-Za-z]\w*+)
      | (?P<symbol>\+\+|--|\.[*/^\\']|[-+*/=~!<>]=|&&|\|\||[-+*/\\^=~!<>&|:,;()\[\]{}@.'"\n])
      | (?P<stray>.) | \Z )""",
    re.ASCII | re.VERBOSE,
)
_TEXT = {quote: re.compile(rf"((?:[^{quote}\n]++|{quote * 2})*+){quote}") for quote in "'\""}
_WORDS = re.compile(r"[ \t]++([A-Za-z][^\n;,%#='\"]*+)")  # as in `clear all`
_HEADER = re.compile(r"(?:[^\n;,%#(\[.]++|\.\.\.[^\n]*+\n|\.|\[[^]]*+]|\([^)]*+\))*+")
_COMMENT = re.compile(r"[%#][^\n]*+")
_BLOCK_COMMENT = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_NAMES = re.compile(r"(?:[ \t\n;,]++|'[^'\n]*+'|%[^\n]*+)*+}")
_PLAIN = re.compile(r"(?:[-+0-9.eE \t\n;,]++|[Ii]nf|NaN|nan|[%#][^\n]*+)*+")
_ROW_AFTER_ROW = re.compile(r";[ \t]*+[^\n]")
_IDLE_CONTINUATION = re.compile(r"(?:;|\A)[ \t]*+\.\.\.[ \t]*+\n")  # between rows
_EMPTY_CELL = re.compile(r"[,;\n][ \t]*+,")
_DECIMAL_COMMAS = re.compile(r"(?:[ \t]*+[-+]?\d++(?:,\d++)?(?:[eE][-+]?\d++)?(?![^ \t])){8,}+")
_RUN = 1 << 16  # characters in one run of rows: a flaw sends only so many down the slow path


def tokenize(text: str, first_line: int = 1) -> list[Token]:
    text = _without_block_comments(text.replace("\xa0", " "), first_line)
    return _Scanner(text + "\n", first_line).scan()


class _Scanner:
    def __init__(self, text: str, line: int) -> None:
        self.text, self.position, self.line = text, 0, line
        self.tokens = [Token(";", line)]
        self.open: list[Token] = []
        self.slow_until = 0

    def scan(self) -> list[Token]:
        while self.position < len(self.text):
            if len(self.tokens) > limits.MAX_TOKENS:
                cause = f"the file has more code than the limit of {limits.MAX_TOKENS:,} tokens"
                raise Refusal(cause, self.line)
            if self.inside("[") and self.tokens[-1].kind in ("[", ";") and self.plain_rows():
                continue
            self.next_token()
        if self.open:
            raise self.unclosed("the file ends first")
        return [*self.tokens, Token("end of file", self.line - 1)]

    def inside(self, brackets: str) -> bool:
        return bool(self.open) and self.open[-1].kind in brackets

    def unclosed(self, why: str) -> Refusal:
        return Refusal(f"this '{self.open[-1].kind}' is not closed: {why}", self.open[-1].line)

    def emit(self, kind: str, value: Any = None) -> None:
        self.tokens.append(Token(kind, self.line, value))

    def advance(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self.text, self.position):
            self.advance(match.end())
        return match

    def next_token(self) -> None:
        match = _TOKEN.match(self.text, self.position)
        assert match and match.lastgroup
        self.line += match["space"].count("\n")
        self.position = match.end()
        previous = self.tokens[-1].kind
        apart = bool(match["space"]) and self.inside("[{") and previous in _ENDS_VALUE
        kind, value = match.lastgroup, match[match.lastgroup]
        if kind == "space":
            return
        if kind == "stray":
            raise Refusal(f"the character {value!r} cannot stand here", self.line)
        if kind == "number":
            kind, value = _number(value)
        elif kind == "name":
            kind, value = self.word(value, previous)
        elif value == '"' or (value == "'" and (apart or previous not in _ENDS_VALUE)):
            kind, value = "text", self.quoted(value)
        elif kind == "symbol":
            kind, value = _SYNONYMS.get(value, value), None
        # [1 -2] has two elements and [1 - 2] has one.
        sign = kind in ("+", "-") and self.text[self.position] not in " \t"
        if apart and (sign or kind in _BEGINS_VALUE):
            self.emit(",")
        if kind == "\n":
            if self.inside("("):
                raise self.unclosed("the line ends first")
            self.emit(";", "\n")
            self.line += 1
        elif kind in _CLOSING:
            self.open_bracket(kind)
        else:
            if kind in _CLOSING.values():
                self.close_bracket(kind)
            elif kind == "=" and self.inside("[{"):
                raise self.unclosed("an assignment follows inside it")
            self.emit(kind, value)

    def word(self, name: str, previous: str) -> tuple[str, Any]:
        if self.open:
            return "name", name
        if name == "function":
            header = self.take(_HEADER)
            assert header
            return name, _signature(header[0])
        if name in _KEYWORDS:
            return _KEYWORDS[name], None
        if previous in (";", ",") and (words := self.take(_WORDS)):
            return "command", (name, words[1].split())
        return "name", name

    def quoted(self, quote: str) -> str:
        if not (match := self.take(_TEXT[quote])):
            raise Refusal("a quotation mark is not closed", self.line)
        return match[1].replace(quote * 2, quote)

    def open_bracket(self, kind: str) -> None:
        line = self.line
        if kind == "{" and self.tokens[-1].kind not in _ENDS_VALUE and self.take(_NAMES):
            self.tokens.append(Token("opaque", line, "cell arrays"))
        else:
            self.emit(kind)
            self.open.append(self.tokens[-1])

    def close_bracket(self, kind: str) -> None:
        if not self.open:
            raise Refusal(f"this '{kind}' closes nothing", self.line)
        if kind != _CLOSING[self.open[-1].kind]:
            raise self.unclosed(f"a '{kind}' comes first")
        self.open.pop()

    def plain_rows(self) -> bool:
        """Read the whole rows of plain numbers that follow, if there are any."""
        text, start = self.text, self.position
        if start < self.slow_until:
            return False
        match = _PLAIN.match(text, start, start + _RUN)
        assert match
        stop = match.end()
        if stop == start + _RUN or not text.startswith("]", stop):
            comment = _COMMENT.search(text, start, stop)
            semicolon = text.rfind(";", start, comment.start() if comment else stop)
            stop = max(text.rfind("\n", start, stop), semicolon) + 1
        if stop <= start or (rows := _rows(text[start:stop], self.line)) is None:
            self.slow_until = match.end()
            return False
        if rows.data.size:
            self.tokens += [Token("rows", int(rows.lines[0, 0]), rows), Token(";", self.line)]
        self.advance(stop)
        return True


def _rows(text: str, first_line: int) -> Matrix | None:
    """None unless every element is one number and all rows are equally long."""
    if "%" in text or "#" in text:
        text = _COMMENT.sub("", text)
    if "..." in text:
        text = _IDLE_CONTINUATION.sub("\n", text)
    if _ROW_AFTER_ROW.search(text):
        lines = [line.split(";") for line in text.split("\n")]
        rows = [row.strip() for line in lines for row in line]
        offsets = np.repeat(np.arange(len(lines)), list(map(len, lines)))
    else:
        rows = list(map(str.strip, text.replace(";", "").split("\n")))
        offsets = np.arange(len(rows))
    numbers = (first_line + offsets[np.flatnonzero(list(map(len, rows)))]).astype(np.int32)
    rows = list(filter(None, rows))
    if not rows:
        return Matrix.of(np.zeros((0, 0)), first_line)
    if "," in text:
        for row, line in zip(rows, numbers.tolist(), strict=True):
            if "," in row and _DECIMAL_COMMAS.fullmatch(row):
                raise Refusal("this row seems to have decimal commas: write 0.5, not 0,5", line)
        if _EMPTY_CELL.search("\n" + text):
            return None
        rows = [row.replace(",", " ") for row in rows]
    try:
        data = np.loadtxt(rows, ndmin=2, comments=None)
    except ValueError:
        return None
    return Matrix(data, np.broadcast_to(numbers[:, None], data.shape))


def _number(text: str) -> tuple[str, Any]:
    if text[-1] in "ij":
        return "opaque", "complex numbers"
    return "number", float(text.lower().replace("d", "e"))


def _signature(header: str) -> tuple[str, list[str]]:
    """A function's name and outputs."""
    header = re.sub(r"\.\.\..*", " ", header).partition("(")[0]
    outputs, _, name = header.rpartition("=")
    return name.strip(), re.findall(r"\w+", outputs)


def _without_block_comments(text: str, first_line: int) -> str:
    """Empty the lines from %{ to %}. These marks stand alone on their lines, and they nest."""
    if "%{" not in text and "#{" not in text:
        return text
    parts, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        if mark[1] == "{":
            depth += 1
            if depth == 1:
                parts.append(text[start : mark.start()])
                start = mark.start()
        elif depth:
            depth -= 1
            if depth == 0:
                parts.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise Refusal("this block comment is not closed", first_line + text.count("\n", 0, start))
    return "".join([*parts, text[start:]])
