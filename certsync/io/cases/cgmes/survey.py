"""A first pass over a model's XML: is it safe and whole, and what will pypowsybl not tell us?"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from urllib.parse import unquote
from xml.parsers import expat

from certsync.errors import InputError

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns# "
_CIM = "http://iec.ch/TC57/"
_KEPT = {
    "Terminal.ConductingEquipment": "equipment",
    "Terminal.TopologicalNode": "node",
    "ACDCTerminal.sequenceNumber": "sequence",
    "ACDCTerminal.connected": "connected",
    "SvPowerFlow.Terminal": "of",
    "SvPowerFlow.p": "first",
    "SvPowerFlow.q": "second",
    "SvVoltage.TopologicalNode": "of",
    "SvVoltage.v": "first",
    "SvVoltage.angle": "second",
    "PowerTransformerEnd.phaseAngleClock": "clock",
}
_DEEPEST = 20


@dataclass
class Terminal:
    equipment: str = ""
    node: str = ""  # its TopologicalNode
    sequence: str = ""
    connected: str = ""
    flow: complex | None = None  # into the equipment, in MVA, at the solved state

    @property
    def is_connected(self) -> bool:
        return self.connected.lower() not in ("false", "0")


@dataclass
class Survey:
    """Everything goes by its mRID, without a leading underscore."""

    classes: dict[str, str] = field(default_factory=dict)
    terminals: dict[str, Terminal] = field(default_factory=lambda: defaultdict(Terminal))
    voltages: dict[str, tuple[float, float]] = field(default_factory=dict)  # kV and degrees
    has_clock_shifts: bool = False

    def read(self, name: str, data: bytes) -> bool:
        """Take in one file. Returns whether it holds CIM data."""
        return _Pass(self, name).run(data)

    def require_whole(self, source: str) -> None:
        terminals = [t for t in self.terminals.values() if t.equipment]
        nodes = {t.node for t in terminals if t.node}
        for present, profile in (
            (terminals, "equipment profile (EQ)"),
            (nodes, "topology profile (TP)"),
            (any(t.connected for t in terminals), "steady-state hypothesis (SSH)"),
            (nodes <= self.classes.keys(), "boundary set, or a part of its topology"),
        ):
            if not present:
                advice = "give all its files, as a zip, a folder or a pattern such as 'grid_*.xml'"
                raise InputError(f"the CGMES model lacks its {profile}: {advice}", source)

    def by_equipment(self) -> dict[str, list[Terminal]]:
        found: dict[str, list[Terminal]] = defaultdict(list)
        for terminal in self.terminals.values():
            found[terminal.equipment].append(terminal)
        found.pop("", None)
        return dict(found)


def mrid(reference: str) -> str:
    name = reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")
    return unquote(name)


class _Pass:
    def __init__(self, survey: Survey, name: str) -> None:
        self.survey, self.name = survey, name
        self.depth, self.is_cim = 0, False
        self.kind = self.id = ""
        self.values: dict[str, str] = {}
        self.text: list[str] = []
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end

    def run(self, data: bytes) -> bool:
        try:
            self.parser.Parse(data, True)
        except expat.ExpatError as error:
            cause = f"the XML is damaged or cut short: {expat.ErrorString(error.code)}"
            raise InputError(cause, self.name, error.lineno) from None
        except InputError:
            raise
        except (LookupError, ValueError) as error:  # an encoding that is not known
            raise self._error(f"the XML cannot be read: {error}") from None
        return self.is_cim

    def _error(self, cause: str) -> InputError:
        return InputError(cause, self.name, self.parser.CurrentLineNumber)

    def _doctype(self, *_: object) -> None:
        raise self._error("the XML declares a document type or entities, which CGMES never does")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        local = tag.rpartition(" ")[2]
        if self.depth == 3:
            if local in _KEPT:
                if (resource := attributes.get(_RDF + "resource")) is not None:
                    self.values[_KEPT[local]] = mrid(resource)
                else:
                    self.parser.CharacterDataHandler = self.text.append
        elif self.depth == 2:
            if local == "DifferenceModel":
                raise self._error("this is a difference model: give the full one")
            self.is_cim |= tag.startswith(_CIM)
            new = attributes.get(_RDF + "ID")
            self.kind, self.id = local, mrid(new or attributes.get(_RDF + "about", ""))
            if new:
                self.survey.classes[self.id] = local
            else:
                self.survey.classes.setdefault(self.id, local)
        elif self.depth > _DEEPEST:
            raise self._error("the XML is nested too deeply")

    def _end(self, tag: str) -> None:
        self.depth -= 1
        if self.depth == 2 and self.parser.CharacterDataHandler:
            self.values[_KEPT[tag.rpartition(" ")[2]]] = "".join(self.text).strip()
            self.parser.CharacterDataHandler, self.text = None, []
        elif self.depth == 1 and self.values:
            self._keep(self.values)
            self.values = {}

    def _keep(self, values: dict[str, str]) -> None:
        survey = self.survey
        if self.kind == "Terminal":
            terminal = survey.terminals[self.id]
            self._require_once(bool(terminal.connected and "connected" in values))
            vars(terminal).update(values)
        elif self.kind == "SvPowerFlow":
            terminal = survey.terminals[values.get("of", "")]
            self._require_once(terminal.flow is not None)
            terminal.flow = complex(*self._pair(values))
        elif self.kind == "SvVoltage":
            survey.voltages[values.get("of", "")] = self._pair(values)
        elif values.get("clock", "0") not in ("0", "12", ""):
            survey.has_clock_shifts = True

    def _require_once(self, repeated: bool) -> None:
        if repeated:
            raise self._error("this terminal's state was given before: keep the files of one time")

    def _pair(self, values: dict[str, str]) -> tuple[float, float]:
        try:
            pair = float(values.get("first", "nan")), float(values.get("second", "nan"))
        except ValueError:
            raise self._error(f"the {self.kind} has a value that is no number") from None
        return pair if all(map(math.isfinite, pair)) else (math.nan, math.nan)
