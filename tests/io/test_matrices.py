import io
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import certsync as cs
from certsync.io.matrices import read_matrix
from tests.support import random_phasors, random_vector

pytestmark = pytest.mark.filterwarnings("error")

A = random_vector(np.random.default_rng(0), 4, 4) * (1 - np.eye(4, k=2) - np.eye(4, k=-2))
H = A + A.conj().T
MATRICES = {
    "tall": A[:, :3],
    "wide": A[:2].real,
    "integer": (10 * A.real).astype(int),
    "hermitian": H,
    "symmetric": A + A.T,
    "skew": A - A.T,
}
WRITERS = {
    "dense.npy": np.save,
    "fortran.npy": lambda file, a: np.save(file, np.asfortranarray(a)),
    "dense.npz": lambda file, a: np.savez_compressed(file, a, truth=np.ones(4)),
    "csr.npz": lambda file, a: sp.save_npz(file, sp.csr_array(a), compressed=False),
    "coo.npz": lambda file, a: sp.save_npz(file, sp.coo_matrix(a)),
    "dia.npz": lambda file, a: sp.save_npz(file, sp.dia_array(a)),
    "array.mtx": scipy.io.mmwrite,
    "coordinate.mtx": lambda file, a: scipy.io.mmwrite(file, sp.coo_array(a)),
}
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def content(write, *arrays, **named):
    write(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(name, data, role=None):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return read_matrix(tmp_path / name, role)

    return read


@pytest.mark.parametrize("name", WRITERS)
def test_what_numpy_and_scipy_write_is_read_back(read, name):
    for matrix in MATRICES.values():
        found = read(name, content(WRITERS[name], matrix), "C")
        np.testing.assert_allclose(found.problem.matrix.toarray(), matrix, rtol=1e-15)


def test_a_square_matrix_is_never_read_either_way_in_silence(read):
    x = random_phasors(np.random.default_rng(0), 4)
    with pytest.warns(cs.CertsyncWarning, match="square and Hermitian, so it is read as H"):
        problem = read("a.npy", content(np.save, H.astype(np.complex64))).problem
    assert problem.offset - problem.objective(x) == pytest.approx((x.conj() @ H @ x).real)
    with pytest.warns(cs.CertsyncWarning, match="not Hermitian, so it is read as C"):
        assert read("a.npy", content(np.save, np.triu(H))).role == "C"
    assert read("a.npy", content(np.save, A[:3])).role == "C"
    assert read("a.npz", content(np.savez, C=H, other=A)).role == "C"
    assert read("a.npz", content(np.savez, C=A[:3], H=H), "H").shape == (4, 4)
    with pytest.raises(cs.InputError, match=r"a\.npy: H must be square and Hermitian"):
        read("a.npy", content(np.save, A), "H")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_matrix_market_as_people_save_it(read, encoding):
    text = BANNER.upper() + "% café\n\n 1\t3 2\n1 1 +1.5D0\n\n1  3 -.5e1 \n\n"
    found = read("a.MTX", text.replace("\n", "\r\n").encode(encoding))
    assert found.problem.matrix.toarray().tolist() == [[1.5, 0, -5]]


class Loud:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


CSR = {"format": "csr", "shape": (1, 2), "data": [1.0], "indptr": [0, 1]}
REFUSED = [
    ("a.npy", content(np.save, np.array([[Loud()]])), "pickled"),
    ("a.npz", content(np.savez, C=np.array([[Loud()]])), "pickled"),
    ("a.npy", b"1,2\n3,4\n", "not a file that numpy.save"),
    ("a.npy", content(np.save, A)[:-3], "damaged or cut short"),
    ("a.npy", content(np.save, A) * 2, "more data follow"),
    ("a.npy", content(np.save, np.ones(3)), r"shape \(3,\)"),
    ("a.npy", content(np.save, [["1"]]), "must hold numbers"),
    ("a.npy", content(np.save, [[np.nan]]), "must be finite"),
    ("a.npz", content(np.savez, a=A, b=A), "the matrices a, b"),
    ("a.npz", content(np.savez, C=A, H=H), "the matrices C, H"),
    ("a.npz", content(np.savez, **CSR, indices=[99]), "damaged"),
    ("a.mtx", "2 2 1\n1 1 1\n", "line 1: expected a first line"),
    ("a.mtx", BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a finite number"),
    ("a.mtx", BANNER + "2 2 1\n1 1 1 2\n", "line 3: expected 3 numbers, found 4"),
    ("a.mtx", BANNER + "2 2 1\n0 1 1\n", "line 3: the row and column"),
    ("a.mtx", BANNER + "2 2 2\n1 1 1\n", "line 2: the size promises 2 entries, but 1"),
    ("a.mtx", BANNER + "2 9999999999 0\n", "the limit is"),
    ("a.mtx", BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "line 4.*twice"),
]


@pytest.mark.parametrize(("name", "data", "words"), REFUSED, ids=[row[2] for row in REFUSED])
def test_what_is_wrong_is_named(read, name, data, words):
    with pytest.raises(cs.InputError, match=rf"{name}.*{words}"):
        read(name, data)


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_gives_a_problem_or_an_input_error(read, name):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(120):
        data = bytearray(content(WRITERS[name], list(MATRICES.values())[rng.integers(6)]))
        for at in rng.integers(len(data), size=rng.integers(1, 3)):
            other = b"0123456789 -.e\n%(),"[rng.integers(19)], rng.integers(256)
            data[at : at + rng.integers(3)] = bytes([other[rng.integers(2)]]) * rng.integers(3)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cs.CertsyncWarning)
                problem = read(name, data).problem
        except cs.InputError as error:
            assert error.source.endswith(name)
            refused += 1
        else:
            assert np.isfinite(problem.objective(np.ones(problem.n)))
    assert 0 < refused < 120


def test_unsigned_integers_as_scipy_writes_them(read):
    matrix = np.array([[1, 2, 0], [0, 3, 4]], dtype=np.uint64)
    for stored in matrix, sp.coo_array(matrix):
        data = content(scipy.io.mmwrite, stored)
        assert b"unsigned-integer" in data
        np.testing.assert_array_equal(read("a.mtx", data).problem.matrix.toarray(), matrix)


SDPA = """"A triangle
* in SDPA's sparse format
3 = mDIM
1 = nBLOCK
(3) = bLOCKsTRUCT
{1.0, 1.0, 2.0}
0 1 1 1 0.5
0 1 1 2 -0.25
0 1 1 3 2
0 1 2 3 -1
1 1 1 1 1
2 1 3 3 1
3 1 2 2 2
"""


def test_an_sdpa_program_with_a_unit_diagonal_gives_its_cost(read):
    found, x = read("a.dat-s", SDPA), random_phasors(np.random.default_rng(1), 3)
    expected = cs.PhaseProblem.from_hermitian([[0.5, -0.25, 2], [-0.25, 0, -1], [2, -1, 0]])
    assert (found.role, found.problem.offset) == ("H", expected.offset)
    assert found.problem.objective(x) == pytest.approx(expected.objective(x))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.0}", "1.0}"),
        ("2 1 3 3", "2 1 1 1"),
        ("2 1 3 3", "2 1 3 1"),
        ("2 1 3 3", "1 1 3 3"),
        ("1 = nBLOCK", "2"),
        ("(3)", "-3"),
        ("3 1 2 2 2\n", ""),
    ],
)
def test_any_other_sdpa_program_is_refused(read, old, new):
    with pytest.raises(cs.InputError, match="SDPA file is no relaxation"):
        read("a.dat-s", SDPA.replace(old, new))


@pytest.mark.parametrize(
    ("command", "name", "called"),
    [
        ("compare", "a.g2o", "g2o pose graph"),
        ("estimate", "a.g2o", "g2o pose graph"),
        ("estimate", "a.dat-s", "SDPA program"),
    ],
)
def test_what_is_not_read_is_refused_by_name(run, tmp_path, command, name, called):
    (tmp_path / name).write_text(SDPA if "dat" in name else "EDGE_SE2 0 1 1 0 0.1 1 0 0 1 0 1\n")
    status, _, err = run(command, tmp_path / name)
    assert status == 2 and called in err
