"""Whatever the bytes, the case readers give a sound network or an InputError, and no warning."""

import io
import random
import re

import numpy as np
import pytest
import scipy.io

import certsync as cs
from tests.io.case_texts import AWKWARD, awkward_dict

pytestmark = pytest.mark.filterwarnings("error")

CODE = """define_constants;
[n, m] = size(mpc.bus); k = find(mpc.bus(:, BS) > 0 & ~isnan(mpc.bus(:, PD)));
mpc.bus(k, [PD QD]) = repmat([2 -1] / sqrt(3), numel(k), 1) .^ 2;
for i = 1:2:n, if i == 3 || nargin, break, else, mpc.bus(i, VA) = max(0:i) * pi'; end, end
mpc.gen(end+1, :) = mpc.gen(1, :); mpc.gen(end, :) = []; s = struct('a', zeros(2));
mpc.names = {'a%', "b"; @(x) x, 3};
mpc.switch = [30 20 0 0 1 9 1; 7 20 0 0 0 9 1]; mpc.dcline = [7 30 1]; mpc.storage = [20 0];
"""
PIECES = [
    *"[](){}'\";,:.=+-*/\\^~&|<>@%# \n\0\xff",
    *("...", "\n%{\n", "\n%}\n", "end", "if ", "else", "for ", "while ", "try", "function "),
    *(
        "return",
        "mpc",
        "mpc.bus",
        "mpc.switch",
        "mpc.dcline",
        "s",
        "k",
        "[]",
        "(:)",
        "(end)",
        "Inf",
        "NaN",
        "0",
        "-1",
        "4",
    ),
    *("1e308", "1e-320", "9" * 400, "2i", "''", "true", "zeros", "sum", "loadcase", "clear "),
]


def outcome(path, data):
    path.write_bytes(data)
    try:
        network = cs.load_network(path)
    except cs.InputError as error:
        assert error.source == str(path)
        assert "\n" not in str(error)
        assert error.line is None or 1 <= error.line <= data.count(b"\n") + 1
        return "refused"
    arrays = (network.yf.data, network.yt.data, network.injection, network.stored_voltage)
    assert all(np.isfinite(array).all() for array in arrays)
    assert len(set(network.bus_ids)) == network.n_buses
    assert set(network.bus_node) - {-1} == set(range(len(network.zero_injection)))
    return "read"


def mutated_text(rng):
    parts = re.findall(r"\w+|\W", AWKWARD + CODE)
    for _ in range(rng.choice([1, 1, 2, 4])):
        k = rng.randrange(rng.choice([0, len(parts) // 2]), len(parts))
        parts[k : k + rng.choice([0, 1, 1, 3])] = [rng.choice(rng.choice([PIECES, parts, [""]]))]
    return "".join(parts).encode("latin-1")


def mutated_mat(rng):
    file, case = (
        io.BytesIO(),
        awkward_dict(
            version="2", order={"a": 1}, switch=[30, 20, 0, 0, 1, 9, 1], dcline=[7, 30, 1]
        ),
    )
    scipy.io.savemat(file, {"mpc": case}, do_compression=rng.random() < 0.1)
    data = bytearray(file.getvalue())
    for _ in range(rng.choice([1, 2])):
        k = rng.randrange(124, rng.choice([min(450, len(data)), len(data)]))
        data[k] = rng.randrange(rng.choice([20, 256]))
    return bytes(data)


@pytest.mark.parametrize(("name", "mutated"), [("f.m", mutated_text), ("f.mat", mutated_mat)])
def test_mutated_files(tmp_path, name, mutated):
    outcomes = [outcome(tmp_path / name, mutated(random.Random(seed))) for seed in range(800)]
    assert min(outcomes.count("read"), outcomes.count("refused")) > 80


def test_cut_file_is_never_taken_for_a_smaller_case(tmp_path):
    data = AWKWARD.rstrip(";\n").encode()
    assert {outcome(tmp_path / "f.m", data[:k]) for k in range(len(data))} == {"refused"}
