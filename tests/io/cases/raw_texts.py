"""RAW files made up for the tests, laid out by hand after the format's description."""

SECTIONS = [
    "bus",
    "load",
    "fixshunt",
    "generator",
    "acline",
    "sysswd",
    "transformer",
    "area",
    "twotermdc",
    "vscdc",
    "impcor",
    "ntermdc",
    "msline",
    "zone",
    "iatrans",
    "owner",
    "facts",
    "swshunt",
    "gne",
    "indmach",
    "sub",
]
BUSES = ["1,'A',110,3", "2,'B',20,1", "3,'C',10,1", "4,'D',110,1"]


def raw(version=33, **sections):
    """Each keyword holds the lines of a section."""
    sections.setdefault("bus", BUSES)
    lines = [f"0, 100.0, {version}, 0, 1, 50.0 / made up", "a title, with 'one quote", ""]
    if version >= 34:
        lines = [
            "@!IC,SBASE,REV",
            *lines,
            *sections.pop("general", ["NEWTON, ITMXN=20"]),
            "0 / END",
        ]
    for name in SECTIONS:
        if version >= 34 or name not in ("sysswd", "sub"):
            lines += ["@! a heading"] if version >= 34 else []
            lines += [*sections.pop(name, ()), f"0 / END OF {name}"]
    assert not sections
    return "\n".join([*lines, "Q", ""])


def ratings(version):
    return ",".join(["99"] * (12 if version >= 34 else 3))


def line(version, start, r=0.01, x=0.1, b=0.0, shunts="0,0,0,0", status=1):
    name = "'a/b, c'," if version >= 34 else ""
    return f"{start},{r},{x},{b},{name}{ratings(version)},{shunts},{status},1,0.0"


def generator(version, bus, p, q, status=1):
    node = "0," if version >= 35 else ""
    return f"{bus},'1 ',{p},{q},99,-99,1.02,0,{node}100,0,1,0,0,1,{status},100,999,0"


def switched_shunt(version, bus, binit, status=1):
    if version >= 35:
        return f"{bus},'1',1,0,{status},1.05,0.95,0,0,100,'',{binit},1,1,50.0"
    return f"{bus},1,0,{status},1.05,0.95,0,100,'',{binit},1,50.0"


def winding(version, ratio, nominal=0, angle=0, control=0, table=0):
    node = "0," if version >= 35 else ""
    return (
        f"{ratio},{nominal},{angle},{ratings(version)},{control},0,{node}1.1,0.9,1.1,0.9,33,{table}"
    )


def transformer(buses, impedances, *windings, codes="1,1,1", magnetizing="0,0", status=1, zcod=0):
    owners = "1,1.0,0,1.0,0,1.0,0,1.0"
    return [
        f"{buses},'T',{codes},{magnetizing},2,'name',{status},{owners},'YNd',{zcod}",
        impedances,
        *windings,
    ]


def everything(version):
    """One of each record, among them those of several lines that begin with a 0."""
    newer = {}
    if version >= 34:
        newer["sysswd"] = [f"1,4,'@1',0.0001,{ratings(version)},0,1"]
        newer["sub"] = ["1,'S',0,0,0.1", "1,'N1',1,1", "2,'N2',1,1", "0"]
        newer["sub"] += ["1,2,'1','Q1',2,1,1", "0", "1,1,'M','1'", "1,2,'B',4,'1'", "0"]
    w = winding(version, 1.0)
    return raw(
        version,
        bus=[*BUSES, *(f"{k},'E{k}',110,1" for k in range(5, 13))],
        load=["2,'1',1,1,1,30,10,0,0,0,0,1,1", "3,'1',1,1,1,5,1"],
        fixshunt=["2,'1',1,0.5,4"],
        generator=[generator(version, 1, 35, 9), generator(version, 4, 1, 1, status=0)],
        acline=[line(version, f"1,{k},'1 '", b=0.02) for k in range(4, 13)],
        transformer=[
            *transformer("1,2,0", "0.01,0.1", winding(version, 1.02), "1.0,0"),
            *transformer("4,2,3", "0.01,0.1,100,0.02,0.2,100,0.01,0.25,100,1,0", w, w, w),
        ],
        area=["1,0,0,10,'area'"],
        twotermdc=["'L',1,5,100,400", "5,2,20,5", "6,2,20,5"],
        vscdc=["'V',1,1", "7,1,1", "8,2,1"],
        ntermdc=["'M',1,1,1,1,9", "9,2,20", "1,9", "1,2,'1'"],
        facts=["'F',10,0,1"],
        swshunt=[switched_shunt(version, 3, 2.5), switched_shunt(version, 4, 9, status=0)],
        gne=["'G','model',1,11,11,1,0", "1,1,1", "0,0,0,0,0,0,0,0,0,0", "0", "0"],
        indmach=["12,'1',1"],
        **newer,
    )
