"""Time the reading of case files and meter tables, from one to ten times a case's size.

    python -m experiments.benchmarks.reading [CASE] [--scales 1 2 5 10] [--repeats 3]
    python -m experiments.benchmarks.reading --raw 3000 30000

A larger case is copies of the file's bus, gen and branch rows, with new bus numbers. Its meter
table has a magnitude, P and Q at every bus, and P and Q at both ends of every branch. Times are
the least CPU time of the repeats. Where time is linear in size, the cost per row stays level.
"""

import argparse
import re
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import certsync as cs
from certsync.io.cases.matpower.files import packaged_cases

BUS_COLUMNS = {"bus": 1, "gen": 1, "branch": 2}  # how many leading columns are bus numbers
TABLE = re.compile(r"^(mpc\.(bus|gen|branch) = \[.*?\n)(.*?)(?=^\];)", re.MULTILINE | re.DOTALL)


def enlarged(text: str, copies: int, stride: int) -> str:
    def repeat(table: re.Match) -> str:
        count = BUS_COLUMNS[table[2]]
        rows = [line.split() for line in re.sub("%.*", "", table[3]).splitlines() if line.strip()]
        return table[1] + "".join(
            "\t".join(["", *(str(int(bus) + k * stride) for bus in row[:count]), *row[count:]])
            + "\n"
            for k in range(copies)
            for row in rows
        )

    return TABLE.sub(repeat, re.sub(r"(?ms)^mpc\.gencost = \[.*?^\];", "", text))


def raw_chain(buses: int) -> str:
    """A RAW file with a load and a line at each bus, and a transformer at every fifth."""
    ratings, numbers = "100.0,0.0,0.0", range(1, buses + 1)
    transformer = (
        "{},{},0,'T',1,1,1,0.0,0.0,2,'name',1,1,1.0\n0.001,0.05,100.0\n"
        f"1.0,0.0,0.0,{ratings},0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0\n1.0,0.0"
    )
    sections = [
        [f"{k},'BUS {k}',110.0,{3 if k == 1 else 1},1,1,1,1.0,{-k * 1e-6:.6f}" for k in numbers],
        [f"{k},'1',1,1,1,0.0,0.0,0.0,0.0,0.0,0.0,1,1" for k in numbers],
        [],
        ["1,'1',0.0,0.0,99.0,-99.0,1.0"],
        [f"{k},{k + 1},'1',0.01,0.1,0.0,{ratings},0.0,0.0,0.0,0.0,1" for k in numbers[:-1]],
        [transformer.format(k, k + 1) for k in numbers[:-1:5]],
    ]
    body = "".join("\n".join([*rows, "0\n"]) for rows in sections)
    return f"0,100.0,33,0,0,50.0\n\n\n{body}Q\n"


def time_raw(sizes: list[int], repeats: int) -> None:
    print("| RAW buses | MB | Seconds | µs per bus | Peak MB |\n" + "|---" * 5 + "|")
    with TemporaryDirectory() as folder:
        for buses in sizes:
            (path := Path(folder, "case.raw")).write_text(raw_chain(buses))
            timing = cells(partial(cs.load_network, path), buses, repeats)
            tracemalloc.start()
            cs.load_network(path)
            print(f"| {timing} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |")
            tracemalloc.stop()


def cells(read: partial, rows: int, repeats: int) -> str:
    seconds = min(timeit.repeat(read, "gc.enable()", time.process_time, repeats, number=1))
    megabytes = read.args[0].stat().st_size / 1e6
    return f"{rows:,} | {megabytes:.1f} | {seconds:.3f} | {1e6 * seconds / rows:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", default="case13659pegase")
    parser.add_argument("--scales", type=int, nargs="+", default=[1, 2, 5, 10])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--raw", type=int, nargs="+", metavar="BUSES", help="time RAW files")
    options = parser.parse_args()
    if options.raw:
        return time_raw(options.raw, options.repeats)
    if options.case not in packaged_cases():
        parser.error(f"{options.case} is not a case of the matpower package")
    original = cs.load_network(options.case)
    truth, stride = cs.power_flow(original), int(original.bus_ids.max())
    text = Path(packaged_cases()[options.case]).read_text("utf-8", "replace")
    print(f"| Size, in {options.case} | Buses | MB | Seconds | µs per bus ", end="")
    print("| Meters | MB | Seconds | µs per meter |\n" + "|---" * 9 + "|")
    with TemporaryDirectory() as folder:
        case, table = Path(folder, "case.m"), Path(folder, "meters.csv")
        for scale in options.scales:
            case.write_text(enlarged(text, scale, stride), "utf-8")
            network = cs.load_network(case)
            meters = cs.simulate(network, np.tile(truth, scale), "all", sigma_vm=0.001)
            cs.write_measurements(table, meters, network)
            left = cells(partial(cs.load_network, case), network.n_buses, options.repeats)
            read_meters = partial(cs.read_measurements, table, network)
            print(f"| {scale} | {left} | {cells(read_meters, len(meters), options.repeats)} |")


if __name__ == "__main__":
    main()
