"""pypowsybl's tables of a CGMES model: `python convert.py MODEL.zip TABLES.json`.

This runs in a process of its own. pypowsybl prints on import, leaves temporary folders, and holds a
Java runtime that would keep its memory and does not survive a fork.
"""

import json
import sys
from typing import Any

_OPTIONS = {
    "cgm-with-subnetworks": "false",  # which would leave tie lines unpaired
    "import-node-breaker-as-bus-breaker": "true",  # so that a bus is a TopologicalNode
    "disconnect-boundary-line-if-boundary-side-is-disconnected": "false",
}
_TABLES = (
    "bus_breaker_view_buses voltage_levels lines 2_windings_transformers 3_windings_transformers "
    "boundary_lines switches shunt_compensators loads generators batteries static_var_compensators "
    "vsc_converter_stations lcc_converter_stations ratio_tap_changers phase_tap_changers "
    "ratio_tap_changer_steps phase_tap_changer_steps"
)


def _tables(model: str) -> dict[str, Any]:
    import pypowsybl

    options = {f"iidm.import.cgmes.{name}": value for name, value in _OPTIONS.items()}
    network = pypowsybl.network.load(model, options)
    network.apply_solved_tap_position_and_section_count_values()
    frames = {
        name: getattr(network, f"get_{name}")(all_attributes=True) for name in _TABLES.split()
    }
    return {name: frame.reset_index().to_dict("list") for name, frame in frames.items()}


if __name__ == "__main__":
    try:
        result = _tables(sys.argv[1])
    except Exception as error:
        result = {"error": str(error) or type(error).__name__}
    with open(sys.argv[2], "w", encoding="utf-8") as file:
        json.dump(result, file)
