"""The text of a RAW file, as tables whose names and columns are those of RAWX."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from certsync.errors import InputError
from certsync.io.cases.records import Records

VERSIONS = 32, 33, 34, 35
NOUNS = {
    "caseid": "header",
    "general": "system-wide record",
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "system switching device",
    "transformer": "transformer",
    "twotermdc": "two-terminal DC line",
    "vscdc": "VSC DC line",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC line",
    "ntermdcconv": "multi-terminal DC converter",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
    "subnode": "substation node",
    "subswd": "substation switch",
    "subterm": "substation terminal",
}
UNREAD = "area", "msline", "zone", "iatrans", "owner", "sub"  # they change no admittance
_ORDER = (
    "bus load fixshunt generator acline sysswd transformer area twotermdc vscdc impcor ntermdc "
    "msline zone iatrans owner facts swshunt gne indmach sub"
)
_OPTIONAL = "gne", "indmach", "sub"  # a file may end before these without its closing Q
# What the comment on a section's last line calls it, where writers agree.
_ENDINGS = {NOUNS[name]: name for name in ("bus", "load", "generator", "transformer", "swshunt")}
_ENDING = re.compile(rf"end of ({'|'.join(_ENDINGS)}) data", re.IGNORECASE)
_FIELD = re.compile(r"""\s*(?:('.*?'|".*?")(?=[\s,/]|$)|(/.*)|(['"].*)|([^\s,/]*))\s*,?""")
_LONGEST_LINE = 100_000
_MOST_TERMINALS = 10

Fields = list[Any]  # text, or None for an empty field


def _layouts(version: int) -> dict[str, list[str]]:
    """The fields of each sort of line, as far as they are read. A dash is one that is not."""
    ratings, since_34, since_35 = "- " * 3, "", ""
    if version >= 34:
        ratings, since_34 = "- " * 12, "- "
    if version >= 35:
        since_35 = "- "
    layouts = {
        "caseid": "ic sbase rev",
        "bus": "ibus name baskv ide - - - vm va",
        "load": "ibus loadid stat - - pl ql ip iq yp yq",
        "fixshunt": "ibus shntid stat gl bl",
        "generator": f"ibus machid pg qg - - vs ireg {since_35} - - - - - - stat",
        "acline": f"ibus jbus ckt rpu xpu bpu {since_34} {ratings} gi bi gj bj stat",
        "sysswd": f"ibus jbus ckt xpu {ratings} stat",
        "transformer": "ibus jbus kbus ckt cw cz cm mag1 mag2 - - stat - - - - - - - - - zcod",
        "impedances": "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
        "ntermdc": "name nconv ndcbs ndcln mdc",
        "facts": "name ibus jbus mode",
        "swshunt": "ibus - - stat - - - - - binit",
        "indmach": "ibus imid stat",
        "subnode": "inode - ibus stat",
        "subswd": "inode jnode swdid - - stat",
    }
    for k in (1, 2, 3):
        layouts[f"winding {k}"] = (
            f"windv{k} nomv{k} ang{k} {ratings} cod{k} - {since_35} - - - - - tab{k}"
        )
    if version >= 34:
        layouts["load"] += " - - - dgenp dgenq dgenm"
    if version >= 35:
        layouts["swshunt"] = "ibus shntid - - stat - - - - - - binit"
    return {name: text.split() for name, text in layouts.items()}


def read_tables(text: str, source: str) -> dict[str, Records]:
    parser = _Parser(text, source)
    parser.read()
    tables = {}
    for name, noun in NOUNS.items():
        lines = parser.lines[name]
        tables[name] = Records(noun, parser.columns[name], len(lines), source, lines)
    return tables


def require_version(version: Any, source: str, line: int | None) -> None:
    if version not in VERSIONS:
        stated = "states no version, as those before 30 do"
        if version is not None:
            stated = f"has version {version:g}"
        cause = f"the RAW file {stated}, and only {VERSIONS[0]} to {VERSIONS[-1]} are read"
        raise InputError(f"{cause}: save it as version 33 or 35", source, line)


class _Parser:
    def __init__(self, text: str, source: str) -> None:
        self.source, self.line, self.text = source, 0, ""
        self.columns: dict[str, dict[str, list[Any]]] = defaultdict(dict)
        self.lines: dict[str, list[int]] = defaultdict(list)
        numbered = enumerate((m.group().rstrip("\n") for m in re.finditer(".+\n?|\n", text)), 1)
        self._rest = (pair for pair in numbered if not pair[1].lstrip().startswith("@!"))
        self._section, self._quit = "caseid", False
        self._layouts = _layouts(VERSIONS[0])
        self._put_back: Fields | None = None

    def read(self) -> None:
        version = self._header()
        self._layouts, self._complex_factors = _layouts(version), version >= 34
        if version >= 34:
            self._system_wide()
        absent = () if version >= 34 else ("sysswd", "sub")
        for section in (name for name in _ORDER.split() if name not in absent):
            self._section = section
            read = getattr(self, f"_{section}", self._plain)
            for fields in self._records(may_be_missing=section in _OPTIONAL):
                read(fields)
            ending = _ENDING.search(self.text)
            if ending and not self._quit and _ENDINGS[ending[1].lower()] != section:
                raise self._error(
                    f"the {ending[1].lower()} data end here, where version {version} has the end "
                    f"of its {NOUNS.get(section, section)} data: a section is missing or extra"
                )

    # Lines and fields

    def _error(self, cause: str) -> InputError:
        return InputError(cause, self.source, self.line or None)

    def _advance(self) -> bool:
        self.line, text = next(self._rest, (self.line, None))
        self.text = text or ""
        return text is not None

    def _cut_short(self) -> InputError:
        noun = NOUNS.get(self._section, self._section)
        return self._error(f"the file is cut short: it ends inside its {noun} data")

    def _fields(self) -> Fields:
        if len(self.text) > _LONGEST_LINE:
            raise self._error("the line is far too long for a RAW record")
        fields: Fields = []
        for quoted, comment, unclosed, plain in _FIELD.findall(self.text):
            if unclosed:
                raise self._error("a quotation mark is not closed")
            if not comment:
                fields.append(quoted[1:-1] + " " if quoted else plain or None)  # '0' ends nothing
        while fields and fields[-1] is None:
            fields.pop()
        return fields

    def _next_line(self) -> Fields:
        """A further line of the same record. A blank one takes all the defaults."""
        if not self._advance():
            raise self._cut_short()
        return self._fields()

    def _records(self, may_be_missing: bool = False) -> Iterator[Fields]:
        """The first line of each record, up to the 0 that ends a section or the Q that ends all."""
        while not self._quit:
            fields, self._put_back = self._put_back, None
            if fields is None:
                if not self._advance():
                    if may_be_missing:
                        return
                    raise self._cut_short()
                if not (fields := self._fields()):
                    continue
            self._quit = fields in (["Q"], ["q"])
            if self._quit or fields == ["0"]:
                return
            may_be_missing = False
            yield fields

    def _named(self, layout: str, fields: Fields) -> dict[str, Any]:
        names = self._layouts[layout]
        record = dict(zip(names, fields + [None] * len(names), strict=False))
        record.pop("-", None)
        return record

    def _add(self, table: str, record: dict[str, Any], line: int | None = None) -> None:
        """The records of one table all have the same keys."""
        columns = self.columns[table]
        for name, cell in record.items():
            columns.setdefault(name, []).append(cell)
        self.lines[table].append(line or self.line)

    def _count(self, fields: Fields, position: int, default: int = 0) -> int:
        """A number that says how the record goes on."""
        cell = _at(fields, position)
        if cell is None:
            return default
        if not re.fullmatch(r"[+-]?[0-9]{1,15}(\.0*)?\s*", cell):
            raise self._error(f"field {position + 1} is {cell[:40]!r}, not a whole number")
        return abs(int(float(cell)))

    # The sections

    def _header(self) -> int:
        fields = next(self._first_line(), [])
        if not fields or not re.fullmatch(r"[01]", fields[0] or "0"):
            raise self._error("this is not a PSS/E RAW file: it does not begin with 0, SBASE, REV")
        version = self._count(fields, 2) if _at(fields, 2) else None
        require_version(version, self.source, self.line)
        self._add("caseid", self._named("caseid", fields))
        if not (self._advance() and self._advance()):  # two lines of free text
            raise self._cut_short()
        return version or 0

    def _first_line(self) -> Iterator[Fields]:
        while self._advance():
            if self.text.strip():
                yield self._fields()

    def _system_wide(self) -> None:
        self._section = "general"
        for fields in self._records():
            if (fields[0] or "").isdecimal():  # some writers leave the section out
                self._put_back = fields
                return
            if found := re.search(r"THRSHZ\s*=\s*([^\s,]+)", self.text, re.IGNORECASE):
                self._add("general", {"thrshz": found[1]})

    def _plain(self, fields: Fields) -> None:
        if self._section not in UNREAD:
            self._add(self._section, self._named(self._section, fields))

    def _transformer(self, fields: Fields) -> None:
        line, record, three = self.line, self._named("transformer", fields), self._count(fields, 2)
        for layout in ("impedances", "winding 1", "winding 2"):
            record |= self._named(layout, self._next_line())
        record |= self._named("winding 3", self._next_line() if three else [])
        self._add("transformer", record, line)

    def _dc_line(self, fields: Fields, ends: tuple[str, str]) -> None:
        line, record = self.line, {"name": fields[0], "mdc": _at(fields, 1)}
        record |= {end: _at(self._next_line(), 0) for end in ends}
        self._add(self._section, record, line)

    def _twotermdc(self, fields: Fields) -> None:
        self._dc_line(fields, ("ipr", "ipi"))

    def _vscdc(self, fields: Fields) -> None:
        self._dc_line(fields, ("ibus1", "ibus2"))

    def _ntermdc(self, fields: Fields) -> None:
        self._plain(fields)
        converters, others = self._count(fields, 1), self._count(fields, 2) + self._count(fields, 3)
        for _ in range(converters):
            self._add("ntermdcconv", {"name": fields[0], "ib": _at(self._next_line(), 0)})
        for _ in range(others):
            self._next_line()

    def _impcor(self, fields: Fields) -> None:
        """Pairs on one line; from version 34, triples over many. A point of zeros ends them."""
        table, cells = fields[0], fields[1:]
        width = 3 if self._complex_factors else 2
        while True:
            for start in range(0, len(cells), width):
                point = cells[start : start + width]
                if all(re.fullmatch(r"[+-]?[0.]*([eEdD].*)?", cell or "") for cell in point):
                    return
                names = "tap", "refact", "imfact"
                record = {name: _at(point, k) for k, name in enumerate(names)}
                self._add("impcor", {"itable": table, **record})
            if width == 2 or len(cells) < 6 * width:
                return
            cells = self._next_line()

    def _gne(self, fields: Fields) -> None:
        line, terminals = self.line, self._count(fields, 2, default=1)
        if terminals > _MOST_TERMINALS:
            raise self._error(f"the GNE device has {terminals} terminals")
        counts = [self._count(fields, 3 + terminals + k) for k in range(3)]
        status = _at(self._next_line(), 0)
        for _ in range(sum(-(-count // 10) for count in counts)):  # ten values a line
            self._next_line()
        for k in range(terminals):
            self._add("gne", {"name": fields[0], "bus1": _at(fields, 3 + k), "stat": status}, line)

    def _sub(self, fields: Fields) -> None:
        station = {"isub": fields[0]}
        for table in ("subnode", "subswd"):
            for record in self._records():
                self._add(table, station | self._named(table, record))
        for record in self._records():
            others = {"B": 1, "2": 1, "3": 2}.get((_at(record, 2) or "").strip().upper(), 0)
            far = record[3 : 3 + others]
            terminal = {"ibus": record[0], "inode": _at(record, 1), "type": _at(record, 2)}
            terminal |= {"jbus": _at(far, 0), "kbus": _at(far, 1), "eqid": _at(record, 3 + others)}
            self._add("subterm", station | terminal)


def _at(fields: Fields, position: int) -> Any:
    return fields[position] if position < len(fields) else None
