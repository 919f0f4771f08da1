"""A phase synchronization problem from a .npy, .npz, .mtx or .dat-s file. Nothing is unpickled."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from certsync.errors import CertsyncWarning, InputError
from certsync.io import limits
from certsync.io.text import decode, read_bytes
from certsync.sync.problem import PhaseProblem, is_hermitian

SUFFIXES = (".npy", ".npz", ".mtx", ".dat-s", ".g2o")
MEANINGS = {"C": "minimise |Cx|^2", "H": "maximise x*Hx"}

_MOST_ROWS = 20_000_000
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_BANNER = re.compile(
    r"%%matrixmarket matrix (coordinate|array) "
    r"(real|double|integer|unsigned-integer|complex|pattern) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_POSE_GRAPH = (
    "this is a g2o pose graph, whose cost has translations and angles, and is not x*Hx. To "
    "synchronize planar headings alone, set H[j, i] = weight * exp(1j * angle) for each edge from "
    "i to j, and H[i, j] to its conjugate, and save H with scipy.sparse.save_npz"
)
_OTHER_SDP = "this SDPA file is no relaxation of phase synchronization"


class MatrixFile(NamedTuple):
    problem: PhaseProblem
    role: str  # a key of MEANINGS
    shape: tuple[int, int]


def is_matrix_file(path: str) -> bool:
    return path.lower().endswith(SUFFIXES)


def read_matrix(path: str | os.PathLike[str], role: str | None = None) -> MatrixFile:
    """The problem that a file's matrix poses, in the `role` of C or of H.

    Without one, an array that an .npz file names C or H is that. Any other matrix is H if it is
    Hermitian and C if not, with a warning if it is square, as either may then have been meant.
    """
    source, data = os.fspath(path), read_bytes(path)
    try:
        if data.startswith(b"\x93NUMPY"):
            matrix = _array(data)
        elif data.startswith(b"PK"):
            matrix, role = _archive(data, role)
        elif source.lower().endswith(".mtx"):
            matrix = _matrix_market(decode(data, source))
        elif source.lower().endswith(".dat-s"):
            if role == "C":
                raise InputError("an SDPA file gives the matrix H, and not C")
            matrix, role = _sdpa(decode(data, source)), "H"
        elif source.lower().endswith(".g2o"):
            raise InputError(_POSE_GRAPH)
        else:
            raise InputError("this is not a file that numpy.save or scipy.sparse.save_npz wrote")
        _check_shape(matrix.shape)
        if matrix.dtype.kind not in "biufc":
            raise InputError(f"the matrix must hold numbers, not {matrix.dtype}")
        stated, role = role, role or ("H" if is_hermitian(matrix) else "C")
        problem = PhaseProblem.from_hermitian(matrix) if role == "H" else PhaseProblem(matrix)
    except InputError as error:
        raise InputError(error.cause, source, error.line) from None
    if stated is None and matrix.shape[0] == matrix.shape[1]:
        warnings.warn(
            f"{source} is square and {'' if role == 'H' else 'not '}Hermitian, so it is read as "
            f"{role}, to {MEANINGS[role]}. Say which is meant with --matrix C or --matrix H",
            CertsyncWarning,
            stacklevel=2,
        )
    return MatrixFile(problem, role, matrix.shape)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"expected a matrix with rows and columns, got the shape {shape}")
    if shape[0] > _MOST_ROWS or shape[1] > limits.MAX_BUSES:
        raise InputError(
            f"the matrix is {shape[0]:,} x {shape[1]:,}; the limit is {_MOST_ROWS:,} x "
            f"{limits.MAX_BUSES:,}"
        )


@contextmanager
def _damage() -> Iterator[None]:
    """numpy, scipy and zipfile raise a dozen kinds of error on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if "allow_pickle" in str(error):
            raise InputError(
                "the file holds pickled objects, which are never loaded. Save a dense matrix with "
                "numpy.save, or a sparse one with scipy.sparse.save_npz"
            ) from None
        raise InputError(f"the file is damaged or cut short ({error!s:.100})") from None


def _array(data: bytes) -> Any:
    stream = io.BytesIO(data)
    with _damage():
        array = np.lib.format.read_array(stream, allow_pickle=False)
    if stream.read(1):
        raise InputError("more data follow the first array; save one matrix to a file")
    return array


def _archive(data: bytes, role: str | None) -> tuple[Any, str | None]:
    """scipy's sparse matrix, or numpy's only matrix, or the one that is named C or H."""
    with _damage(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_FILE_BYTES:
            raise InputError(f"it unpacks to over the limit of {limits.MAX_FILE_BYTES >> 20} MiB")
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = {name.removesuffix(".npy"): _array(archive.read(name)) for name in members}
        if {"format", "shape", "data"} <= arrays.keys():
            _check_shape(tuple(arrays["shape"].tolist()))
            matrix = sp.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):  # else a wrong index would be read out of bounds
                matrix.check_format(full_check=True)
            return matrix, role
    matrices = [name for name, array in arrays.items() if array.ndim == 2]
    named = [name for name in matrices if name.upper() in ([role] if role else MEANINGS)]
    if len(chosen := named or matrices) != 1:
        held = f"the matrices {', '.join(chosen)}" if chosen else "no matrix"
        raise InputError(f"it holds {held}; save one alone, or name it C or H and give --matrix")
    name = chosen[0].upper()
    return arrays[chosen[0]], role or (name if name in MEANINGS else None)


def _matrix_market(text: str) -> sp.coo_array:
    """Every line is checked here: scipy's reader takes "1,5" for 1, and drops extra columns."""
    lines = [(n, words) for n, line in enumerate(text.split("\n"), 1) if (words := line.split())]
    if not lines or not (banner := _BANNER.fullmatch(" ".join(lines[0][1]).lower())):
        example = "%%MatrixMarket matrix coordinate complex general"
        raise InputError(f"expected a first line such as {example}", line=1)
    layout, field, symmetry = banner.groups()
    body = [line for line in lines if not line[1][0].startswith("%")]
    if not body:
        raise InputError("the line with the matrix's size is missing")
    listed, entries = layout == "coordinate", body[1:]
    size = _numbers(body[:1], 2 + listed)[0]
    if ((size % 1 != 0) | (size < 0)).any() or (symmetry != "general" and size[0] != size[1]):
        raise InputError(f"this is not the size of a {symmetry} matrix", line=body[0][0])
    shape = m, n = int(size[0]), int(size[1])
    _check_shape(shape)
    skew = symmetry == "skew-symmetric"
    dense = m * n if symmetry == "general" else n * (n + 1) // 2 - skew * n
    if len(entries) != (count := int(size[2]) if listed else dense):
        cause = f"the size promises {count} entries, but {len(entries)} follow"
        raise InputError(cause, line=body[0][0])

    parts = {"pattern": 0, "complex": 2}.get(field, 1)
    table = _numbers(entries, 2 * listed + parts)
    values = table[:, 2 * listed :] @ np.array([1, 1j])[:parts] if parts else np.ones(count)
    if listed:
        row, column = _positions(table[:, :2], shape, symmetry, [n for n, _ in entries])
    else:
        column, row = np.divmod(np.arange(count), m) if dense == m * n else np.triu_indices(n, skew)
    if symmetry != "general":
        off = row != column
        mirrored = -values if skew else values.conj() if symmetry == "hermitian" else values
        row, column = np.append(row, column[off]), np.append(column, row[off])
        values = np.append(values, mirrored[off])
    return sp.coo_array((values, (row, column)), shape=shape)


def _sdpa(text: str) -> sp.coo_array:
    """H, from the program that maximises tr(HX) over semidefinite X with a unit diagonal."""
    numbered = enumerate(re.sub(r"[,(){}]", " ", text).split("\n"), 1)
    lines = [(n, words) for n, line in numbered if (words := line.split()) and line[0] not in '"*']
    if len(lines) < 5:
        raise InputError("expected SDPA's four lines of sizes and right sides, and then entries")
    count, blocks, size = _numbers(
        [(n, [words[0].partition("=")[0]]) for n, words in lines[:3]], 1
    )[:, 0]
    if blocks != 1 or size != count or count != len(lines[3][1]):
        cause = f"{_OTHER_SDP}, which has one block, and one constraint for each of its rows"
        raise InputError(cause, line=lines[1][0])
    n, entries = int(size), lines[4:]
    sides, table = _numbers(lines[3:4], n)[0], _numbers(entries, 5)
    matrix, block, row, column, value = table.T
    fixed = np.flatnonzero(matrix)
    numbers = np.arange(1, n + 1)
    if not (
        (block == 1).all()
        and np.array_equal(np.sort(matrix[fixed]), numbers)
        and np.array_equal(np.sort(row[fixed]), numbers)
        and np.array_equal(row[fixed], column[fixed])
        and np.array_equal(value[fixed], sides[matrix[fixed].astype(int) - 1])
        and sides.all()
    ):
        raise InputError(f"{_OTHER_SDP}, whose constraints each set one diagonal entry to 1")
    cost = np.flatnonzero(matrix == 0)
    i, j = _positions(table[cost, 2:4], (n, n), "symmetric", [entries[k][0] for k in cost])
    half = sp.coo_array((np.where(i == j, value[cost] / 2, value[cost]), (i, j)), shape=(n, n))
    return sp.coo_array(half + half.T)


def _numbers(lines: list[tuple[int, list[str]]], width: int) -> np.ndarray:
    table = np.empty((len(lines), width))
    for row, (number, words) in zip(table, lines, strict=True):
        if len(words) != width:
            raise InputError(f"expected {width} numbers, found {len(words)}", line=number)
        for place, word in enumerate(words):
            value = float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else np.inf
            if abs(value) == np.inf:
                raise InputError(f"{word[:40]!r} is not a finite number like -1.5e3", line=number)
            row[place] = value
    return table


def _positions(
    table: np.ndarray, shape: tuple[int, int], symmetry: str, lines: list[int]
) -> np.ndarray:
    """Rows and columns from 0. A repeated entry may add or replace, so it is refused."""
    wrong = ((table % 1 != 0) | (table < 1) | (table > shape)).any(axis=1)
    if wrong.any():
        cause = f"the row and column must be whole numbers from 1 to {shape[0]} and {shape[1]}"
        raise InputError(cause, line=lines[wrong.argmax()])
    places = table.astype(np.int64) - 1
    key = (places if symmetry == "general" else np.sort(places)) @ [shape[1], 1]
    again = np.setdiff1d(np.arange(len(key)), np.unique(key, return_index=True)[1])
    if len(again):
        mirror = "" if symmetry == "general" else f", or its mirror image in a {symmetry} matrix,"
        raise InputError(f"this entry{mirror} is given twice", line=lines[again[0]])
    return places.T
