"""A pandapower net or its file: its case, its own meters, and its result tables."""

import os
from functools import cached_property
from typing import Any

from certsync.errors import InputError
from certsync.grid.case import Case
from certsync.io import limits
from certsync.io.cases.pandapower.json_file import copy_with_tables, read_net
from certsync.io.cases.pandapower.net import case_from_net
from certsync.io.cases.pandapower.results import result_tables
from certsync.io.cases.reader import CaseFile, OwnMeters, Reader, Results
from certsync.io.meters.places import PANDAPOWER


class NetReader(Reader):
    @cached_property
    def net(self) -> Any:
        return read_net(self.source) if self._path else self.source

    @property
    def _path(self) -> str | None:
        return self.source.path if isinstance(self.source, CaseFile) else None

    def case(self) -> Case:
        name = self._path or "net"
        if len(self.net.get("bus", ())) > limits.MAX_BUSES:
            raise InputError(f"the net has more buses than the limit of {limits.MAX_BUSES:,}", name)
        return case_from_net(self.net, name)

    def bus_labels(self) -> list[Any]:
        return self.net["bus"].index.tolist()

    def meters(self) -> OwnMeters | None:
        if not hasattr(frame := self.net.get("measurement"), "iloc"):
            return None
        name = f"{self._path}, net.measurement" if self._path else "net.measurement"
        return OwnMeters(frame, PANDAPOWER, name)

    def save_results(self, path: str | os.PathLike[str], results: Results) -> None:
        """Unlike saving what `read_net` returns, this keeps the file's controllers and geodata."""
        copy_with_tables(self.source, path, result_tables(self.net, results))

    def fill_results(self, results: Results) -> None:
        self.require_network(results.network)
        self.net.update(result_tables(self.net, results))
