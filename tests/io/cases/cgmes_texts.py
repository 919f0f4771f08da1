"""A small CGMES model of our own, of two areas and a boundary, with a state solved here.

far - T(150 degrees) - north -- line -- south -- tie_a -- border -- tie_b -- abroad
"""

import numpy as np

NAMESPACES = {
    "2.4": (
        "http://iec.ch/TC57/2013/CIM-schema-cim16#",
        "http://entsoe.eu/CIM/SchemaExtension/3/1#",
    ),
    "3.0": ("http://iec.ch/TC57/CIM100#", "http://iec.ch/TC57/CIM100-European#"),
}
PROFILES = {
    "EQ": ("EquipmentCore/3/1", "CoreEquipment-EU/3.0"),
    "SSH": ("SteadyStateHypothesis/1/1", "SteadyStateHypothesis-EU/3.0"),
    "TP": ("Topology/4/1", "Topology-EU/3.0"),
    "SV": ("StateVariables/4/1", "StateVariables-EU/3.0"),
    "EQ_BD": ("EquipmentBoundary/3/1", "EquipmentBoundary-EU/3.0"),
    "TP_BD": ("TopologyBoundary/3/1", "Topology-EU/3.0"),
}
NOMINAL = {"north": 400, "south": 380, "far": 110, "abroad": 400, "border": 400}
KV = {"north": 408, "south": 404 * np.exp(-0.02j), "far": 109 * np.exp(-0.04j)}
KV["abroad"] = 399 * np.exp(-0.05j)
LINES = {"line": ("north", "south", 3 + 30j, 4e-4j), "tie_a": ("border", "south", 2 + 20j, 6e-4j)}
LINES["tie_b"] = ("abroad", "border", 1 + 25j, 3e-4j)  # ends, ohms and siemens
_SERIES = {end: 1 / LINES[name][2] for name, end in (("tie_a", "south"), ("tie_b", "abroad"))}
KV["border"] = sum(y * KV[end] for end, y in _SERIES.items()) / (sum(_SERIES.values()) + 4.5e-4j)
OHMS, SIEMENS = 1 + 40j, 2e-6 - 9e-5j  # of the transformer, at 400 kV


def flows(step=5):
    """Into each branch at its terminals 1 and 2, in MVA. A tap step adds 1% to the 110 kV."""

    def section(near, far, ohms, siemens):
        return [
            v * np.conj((v - w) / ohms + v * siemens / 2) for v, w in ((near, far), (far, near))
        ]

    found = {name: section(KV[a], KV[b], *values) for name, (a, b, *values) in LINES.items()}
    found["T"] = section(KV["north"], KV["far"] * 400 / (110 * (1 + step / 100)), OHMS, SIEMENS)
    return found


def files(version):
    """By name. At `south` stands a converter with no DC side, which pypowsybl cannot convert."""
    cim, extension = NAMESPACES[version]
    content = {}

    def add(file, kind, id, about=False, **values):
        rows = []
        for key, value in values.items():
            tag = key.replace("_", ".") if "_" in key else f"{kind}.{key}"
            tag = f"cim:{tag}"
            link = isinstance(value, str) and "#" in value
            rows.append(f'<{tag} rdf:resource="{value}"/>' if link else f"<{tag}>{value}</{tag}>")
        start = f'rdf:about="#_{id}"' if about else f'rdf:ID="_{id}"'
        content.setdefault(file, []).append(f"<cim:{kind} {start}>{''.join(rows)}</cim:{kind}>")

    def equipment(area, kind, id, nodes, name=None, **values):
        add(f"{area}_EQ", kind, id, IdentifiedObject_name=name or id, **values)
        for number, node in enumerate(nodes, 1):
            terminal = f"{id}-{number}"
            links = {"ConductingEquipment": f"#_{id}", "ConnectivityNode": f"#_c-{node}"}
            if version == "2.4":
                del links["ConnectivityNode"]
            add(
                f"{area}_EQ",
                "Terminal",
                terminal,
                IdentifiedObject_name=terminal,
                ACDCTerminal_sequenceNumber=number,
                **links,
            )
            add(f"{area}_SSH", "Terminal", terminal, True, ACDCTerminal_connected="true")
            add(f"{area}_TP", "Terminal", terminal, True, TopologicalNode=f"#_{node}")

    for kv in (400, 380, 110):
        add("EQ_BD", "BaseVoltage", f"kv{kv}", IdentifiedObject_name=kv, nominalVoltage=kv)
    add("EQ_BD", "GeographicalRegion", "region", IdentifiedObject_name="region")
    add("EQ_BD", "SubGeographicalRegion", "sub", IdentifiedObject_name="sub", Region="#_region")
    add("EQ_BD", "Line", "v-border", IdentifiedObject_name="border", Region="#_sub")
    for node, kv in NOMINAL.items():
        area, station = "B" if node == "abroad" else "A", "north" if node == "far" else node
        eq, tp = ("EQ_BD", "TP_BD") if node == "border" else (f"{area}_EQ", f"{area}_TP")
        place = {"IdentifiedObject_name": f"Bus {node}", "ConnectivityNodeContainer": f"#_v-{node}"}
        if node not in ("far", "border"):
            add(eq, "Substation", f"s-{node}", IdentifiedObject_name=node, Region="#_sub")
        if node != "border":
            add(
                eq,
                "VoltageLevel",
                f"v-{node}",
                IdentifiedObject_name=node,
                Substation=f"#_s-{station}",
                BaseVoltage=f"#_kv{kv}",
            )
        if version == "3.0" or node == "border":
            add(eq, "ConnectivityNode", f"c-{node}", **place)
            add(tp, "ConnectivityNode", f"c-{node}", True, TopologicalNode=f"#_{node}")
        add(tp, "TopologicalNode", node, BaseVoltage=f"#_kv{kv}", **place)
        add(
            "SV",
            "SvVoltage",
            f"u-{node}",
            v=abs(KV[node]),
            angle=np.degrees(np.angle(KV[node])),
            TopologicalNode=f"#_{node}",
        )

    ends = {name: values[:2] for name, values in LINES.items()} | {"T": ("north", "far")}
    for name, (_, _, ohms, siemens) in LINES.items():
        area = "B" if name == "tie_b" else "A"
        values = {
            "r": ohms.real,
            "x": ohms.imag,
            "bch": siemens.imag,
            "gch": 0,
            "ConductingEquipment_BaseVoltage": "#_kv400",
        }
        equipment(
            area, "ACLineSegment", name, ends[name], name.partition("_")[0].title() + " 1", **values
        )
    equipment("A", "PowerTransformer", "T", ends["T"], Equipment_EquipmentContainer="#_s-north")
    for end, kv, z, y, clock in ((1, 400, OHMS, SIEMENS, 0), (2, 110, 0j, 0j, 5)):
        values = {
            "r": z.real,
            "x": z.imag,
            "g": y.real,
            "b": y.imag,
            "ratedU": kv,
            "ratedS": 300,
            "phaseAngleClock": clock,
        }
        add(
            "A_EQ",
            "PowerTransformerEnd",
            f"end{end}",
            IdentifiedObject_name="end",
            PowerTransformer="#_T",
            TransformerEnd_endNumber=end,
            TransformerEnd_Terminal=f"#_T-{end}",
            **values,
        )
    steps = {
        "lowStep": -9,
        "highStep": 9,
        "neutralStep": 0,
        "normalStep": 0,
        "neutralU": 110,
        "ltcFlag": "true",
    }
    steps = {f"TapChanger_{name}": value for name, value in steps.items()}
    add(
        "A_EQ",
        "RatioTapChanger",
        "tap",
        IdentifiedObject_name="tap",
        stepVoltageIncrement=1,
        TransformerEnd="#_end2",
        **steps,
    )
    add(
        "A_SSH",
        "RatioTapChanger",
        "tap",
        True,
        TapChanger_step=-2,
        TapChanger_controlEnabled="false",
    )
    add("SV", "SvTapStep", "step", position=5, TapChanger="#_tap")

    leaving = dict.fromkeys(NOMINAL, 0j)
    for name, powers in flows().items():
        for node, power in zip(ends[name], powers, strict=True):
            leaving[node] += power
    for node in ("north", "south", "far", "abroad"):
        area, kind = (
            "B" if node == "abroad" else "A",
            "VsConverter" if node == "south" else "EnergyConsumer",
        )
        equipment(area, kind, f"d-{node}", [node], Equipment_EquipmentContainer=f"#_v-{node}")
        if node != "south":
            add(f"{area}_SSH", kind, f"d-{node}", True, p=1, q=1)
        add(
            "SV",
            "SvPowerFlow",
            f"f-{node}",
            p=-leaving[node].real,
            q=-leaving[node].imag,
            Terminal=f"#_d-{node}-1",
        )

    def xml(name, rows):
        old, new = PROFILES[name.removeprefix("A_").removeprefix("B_")]
        profile = (
            f"http://entsoe.eu/CIM/{old}"
            if version == "2.4"
            else f"http://iec.ch/TC57/ns/CIM/{new}"
        )
        return "\n".join(
            [
                '<?xml version="1.0" encoding="utf-8"?>',
                '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"',
                f' xmlns:cim="{cim}"',
                f' xmlns:eu="{extension}" xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">',
                f'<md:FullModel rdf:about="urn:uuid:{name}">',
                *(
                    f"<md:Model.{key}>2026-01-01T00:00:00Z</md:Model.{key}>"
                    for key in ("created", "scenarioTime")
                ),
                f"<md:Model.version>1</md:Model.version><md:Model.profile>{profile}</md:Model.profile>",
                f"<md:Model.modelingAuthoritySet>urn:area:{name[0]}</md:Model.modelingAuthoritySet>",
                "</md:FullModel>",
                *rows,
                "</rdf:RDF>",
            ]
        )

    return {f"grid_{name}.xml": xml(name, rows) for name, rows in content.items()}
