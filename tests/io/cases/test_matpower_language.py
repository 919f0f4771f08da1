"""The subset of MATLAB. The expected values are also what GNU Octave gives."""

import numpy as np
import pytest

from certsync.io import limits
from certsync.io.cases.matpower import tokens
from certsync.io.cases.matpower.interpreter import run
from certsync.io.cases.matpower.values import Budget, Refusal, Unknown

GIVEN = "A = [1 2 3; 4 5 6]; v = [3 1 2];\n"
inf, nan = np.inf, np.nan

VALUES = {
    # Spaces inside brackets
    "x = [50/3 -50/3]": [[50 / 3, -50 / 3]],
    "x = [1 - 2, 1 -2, 1-2, 1- 2, 1 +2]": [[-1, 1, -2, -1, -1, 1, 2]],
    "x = [v (1), v(1), (1 -2)]": [[3, 1, 2, 1, 3, -1]],
    "x = [v' v']": [[3, 3], [1, 1], [2, 2]],
    "x = [1 ~0, 1 ~= 0]": [[1, 1, 1]],
    # Rows
    "x = [1 2\n3 4;;\n\n5,6,;7 8]": [[1, 2], [3, 4], [5, 6], [7, 8]],
    "x = [1 2 ... 9 ] it's\n 3; 4 ...\n-5 6]": [[1, 2, 3], [4, -5, 6]],
    "x = [1 2 % 3; 4 ]\n% 7 7\n5 6 # ' 3\n]": [[1, 2], [5, 6]],
    "x = [1 2\n%{\n3 4\n  %{\n ]\n %}\n5 6\n%}\n7 8]": [[1, 2], [7, 8]],
    "%{ only a comment\nx = 1\n%}": [[1]],
    "x = [1. .5 1e3 1.E-2 2d1 +3 Inf -inf NaN]": [[1, 0.5, 1e3, 0.01, 20, 3, inf, -inf, nan]],
    "x = [[]; A; [], v]": [[1, 2, 3], [4, 5, 6], [3, 1, 2]],
    # Text hides comment signs and brackets
    "s = '50% [a''s'; x = 1;": [[1]],
    's = "it\'s % }"; x = 2;': [[2]],
    "s = {'a}%', 'b''}' ; [1 2] {3}}; x = v';": [[3], [1], [2]],
    "x = 1; s = '; x = 2; ...';": [[1]],
    # Precedence
    "x = [-2^2, 2^-1, 2^3^2, 8/4/2, 1-2-3, 1+2*3]": [[-4, 0.5, 64, 1, -4, 7]],
    "x = 1:2+1": [[1, 2, 3]],
    "x = [1|0&0, ~0+1, 3>2>1]": [[1, 2, 0]],
    "x = 2.^v./2.*v": [[12, 1, 4]],
    "x = A*v'": [[11], [29]],
    "x = A - [1; 4]": [[0, 1, 2], [0, 1, 2]],
    "x = 0:0.1:0.3": [[0, 0.1, 0.2, 0.3]],
    "x = [5:-2:0, 3:2]": [[5, 3, 1]],
    "x = 0 && nothing": [[0]],
    # Subscripts
    "x = A(end, [end 1])": [[6, 4]],
    "x = A(:)'": [[1, 4, 2, 5, 3, 6]],
    "x = A(A > 2)": [[4], [5], [3], [6]],
    "x = A(v(end), min(end, 9))": [[6]],
    "x = v([1; 2])": [[3, 1]],
    "x = A; x(x(:, 1) == 4, 2:3) = 0": [[1, 2, 3], [4, 0, 0]],
    "x = A; x(:, [1 2]) = x(:, [2 1])": [[2, 1, 3], [5, 4, 6]],
    "x = A; x(end+2, :) = v'": [[1, 2, 3], [4, 5, 6], [0, 0, 0], [3, 1, 2]],
    "x(2, :) = v": [[0, 0, 0], [3, 1, 2]],
    "x = A; x(1, :) = []; x(:, 2) = []": [[4, 6]],
    "x = A; x(2) = 9": [[1, 2, 3], [9, 5, 6]],
    "k = v > 5; k(2) = 1; x = v(k)": [[1]],
    # Assignment copies
    "x = v; y = x; y(1) = 0;": [[3, 1, 2]],
    "s.if.map = v; t = s; t.if.map(1) = 0; x = s.if.map": [[3, 1, 2]],
    "x = v; x(2) += 1; x *= 2": [[6, 4, 4]],
    # Functions
    "x = [round([0.5 -2.5 1.4]), fix(-1.5), sin(acos(0.6))]": [[1, -3, 1, -1, 0.8]],
    "[m, n] = size(A); x = [m n size(A, 2) numel(A) length(A) isempty([])]": [[2, 3, 3, 6, 3, 1]],
    "x = [sum(A), sum(v), max(v), min(v, 2), any(v > 2), all(v > 2)]": [
        [5, 7, 9, 6, 3, 2, 1, 2, 1, 0]
    ],
    "x = find(ismember(A, [2 4]))": [[2], [3]],
    "x = [zeros(2, 1), ones(2), repmat(7, [2 1])]": [[0, 1, 1, 7], [0, 1, 1, 7]],
    "s = struct('a', 1, 'b', 2); s = rmfield(s, 'a'); x = [isfield(s, 'a') s.b]": [[0, 2]],
    "[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, a, b] = idx_gen; x = [a b]": [[22, 23]],
    "define_constants; x = [PD BASE_KV ANGMIN PF PC1 NCOST]": [[3, 10, 12, 14, 11, 4]],
    # Control
    "if 0, x = 1; elseif v, x = 2; else x = 3; end": [[2]],
    "if [1 0], x = 1; elseif [], x = 2; else, x = 3; end": [[3]],
    "x = 1;\nif false\n x = mystery(2); some_script\nend": [[1]],
    "x = []; for k = 1:9, if k == 2, continue, end, if k > 3, break, end, x(end+1) = k; end": [
        [1, 3]
    ],
    "x = 1; return; x = 2": [[1]],
    "x = 1; clear v; format long; fprintf('%d\\n', x); x": [[1]],
}


def variables(code):
    return run(GIVEN + code, 1, Budget(), lambda name: None)[1]


@pytest.mark.parametrize("code", VALUES)
def test_value(code):
    expected = np.array(VALUES[code], dtype=float)
    np.testing.assert_allclose(variables(code)["x"].data * 1.0, expected, 1e-15, strict=True)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("x = mystery(1)", "call of mystery"),
        ("y = mystery;\nx = y + 1", "mystery is not defined"),
        ("x = A(1, PD)", "define_constants"),
        ("x = abs(sqrt(-1))", "complex"),
        ("x = (-8)^(1/3) > 0", "complex"),
        ("x = 1 + 2i", "complex"),
        ("x = A / v", "matrix operator /"),
        ("x = A ^ 2", "matrix operator \\^"),
        ("x = A(3, 1)", "subscript 3 lies outside the 2 x 3"),
        ("x = A(0, 1)", "subscript 0 is not a positive"),
        ("x = A(1.5, 1)", "subscript 1.5 is not a positive"),
        ("x = A + [1 2]", "2 x 3 and 1 x 2"),
        ("x = A; x(:, :) = A'", "3 x 2 numbers are assigned to 2 x 3"),
        ("x = A; x(1, 1) = []", "only whole rows"),
        ("x = A; x(1, 1) = mystery", "mystery"),
        ("x = A; x(1, 1, 2) = 1", "3 subscripts"),
        ("x = v > 1; x(1) = 7", "logical"),
        ("x = 'a' + 1", "text is used"),
        ("x.a = 1; x.('a') = 2", "computed field"),
        ("x.a = 1; x(1).a = 2", "not a|struct"),
        ("[y, x] = max(v)", "2 results"),
        ("x = 1; if mystery, y = 2; else, x = 2; end", "mystery"),
        ("x = 1; if NaN, x = 2; end", "NaN"),
        ("x = 1; for k = mystery, x = 2; end", "mystery"),
        ("x = 1; while x < 3, x = x + 1; end", "'while'"),
        ("x = 1; switch x, case 1, x = 2; otherwise, end", "'switch'"),
        ("x = 1; try, y = 1; catch err, x = 2; end", "'try'"),
        ("s = struct(); if mystery, s.a = 1; end; x = isfield(s, 'a')", "mystery"),
    ],
)
def test_what_is_not_evaluated_is_unknown_and_keeps_its_line(code, cause):
    x = variables(code)["x"]
    assert isinstance(x, Unknown)
    assert x.line == 2
    with pytest.raises(Unknown, match=cause):
        raise x


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("some_script", "'some_script' is not a command"),
        ("load other.mat", "'load' is not a command"),
        ("load('other.mat')", "'load' is not a command"),
        ("global A", "'global' is not a command"),
        ("clear A*", "'clear' is not a command"),
        ("y = evalc('A = 0');", "evalc is not run"),
        ("y = tweak();\nfunction y = tweak()\nA = 0;\nend", "tweak is not run"),
        ("if mystery, return, end", "a 'return' depends on it"),
        ("while 1, some_script, end", "'some_script'"),
        ("error('no')", "error of its own"),
        ("+ 2", "assigned to nothing"),
        ("A(1) == 0;", "assigned to nothing"),
        ("A v = 3", "syntax error"),
        ("x = [1,,2]", "syntax error"),
        ("x = [1.2.3]", "syntax error"),
        ("x = [1O0]", "syntax error"),
        ("x = v --1", "syntax error"),
        ("x = 2^-1^2", "ambiguous"),
        ("x = [1 \u22122]", "the character '\u2212'"),
        ("x = [1 2 0,01 0,05 0 0 0 0 0 0 1]", "decimal commas"),
        ("x = [1 2\n3 4", r"'\[' is not closed"),
        ("x = [1 2\ny = [3 4];", r"'\[' is not closed"),
        ("x = (1 + 2\ny = 3)", r"'\(' is not closed"),
        ("x = 1]", "closes nothing"),
        ("x = 'abc\n'", "quotation mark"),
        ("%{\nx = 1", "block comment"),
        ("if 1\nx = 1", "has no 'end'"),
        ("end", "'end' is not expected"),
        ("Inf = 3", "cannot be given"),
        # Limits
        ("x = 1:1e12", "beyond the limit"),
        ("x = 1:Inf", "beyond the limit"),
        ("x = zeros(1e5)", "beyond the limit"),
        ("x = zeros(0, 1e300)", "beyond the limit"),
        ("x = repmat(A, 1e4, 1e4)", "beyond the limit"),
        ("x = (1:1e5) + (1:1e5)'", "beyond the limit"),
        ("x = (1:1e5)' * (1:1e5)", "beyond the limit"),
        ("x = A(ones(1e5, 1), ones(1e5, 1))", "beyond the limit"),
        ("A(1e6, 1e6) = 1", "beyond the limit"),
        ("v(1e300) = 1", "beyond the limit"),
        ("for k = 1:99, v = [v v]; end", "beyond the limit"),
        ("for k = 1:1e6, end", "computes more"),
        ("x = ones(1000) * ones(1000)", "computes more"),
        ("s.a = 1; for k = 1:99, s.a = s; end", "nested deeper"),
        pytest.param("s" + ".a" * 2000 + " = 1", "nested deeper", id="fields"),
        pytest.param("x = " + "(" * 2000 + "1" + ")" * 2000, "nested deeper", id="brackets"),
        pytest.param("x = " + "~" * 2000 + "1", "nested deeper", id="signs"),
        pytest.param("if 1, " * 2000 + "end, " * 2000, "nested deeper", id="blocks"),
    ],
)
def test_refusal_names_its_line(code, cause):
    with pytest.raises(Refusal, match=cause) as caught:
        variables(code)
    assert caught.value.line == 2


@pytest.mark.parametrize(
    ("limit", "code"),
    [
        ("MAX_WORK", "for i = 1:99, for j = 1:99, for k = 1:99, x = 1; end, end, end"),
        ("MAX_WORK", "s.a = 1; for k = 1:30, s = struct('a', s, 'b', s); end"),
        ("MAX_TOKENS", "x = 1;" * 30_000),
    ],
    ids=["loops", "structs", "tokens"],
)
def test_endless_work_is_refused(monkeypatch, limit, code):
    monkeypatch.setattr(limits, limit, 100_000)
    with pytest.raises(Refusal, match="the limit"):
        variables(code)


def test_long_sums_are_not_nesting():
    assert variables("x = " + "+".join(["1"] * 2000))["x"].data == 2000


@pytest.mark.parametrize("run_length", [1, 7, 40, 1 << 16])
def test_runs_of_plain_rows_agree_with_single_tokens_wherever_they_are_cut(monkeypatch, run_length):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(150, 3)).round(3)
    code, lines = "x = [", []
    for row in data:
        lines.append(2 + code.count("\n"))
        cells = [f"{x}*1" if rng.random() < 0.02 else str(x) for x in row]
        code += rng.choice([" ", "\t", ",", " , "]).join(cells)
        code += rng.choice([";", "\n", ";\n\n", " % 1; 2]\n", "; %;\n", "; ...;1\n", "; ...\n"])
    monkeypatch.setattr(tokens, "_RUN", run_length)
    x = variables(code + "]")["x"]
    assert x.data.tolist() == data.tolist()
    assert x.lines[:, 2].tolist() == lines


@pytest.mark.parametrize("row_end", [";\n", "\n", ";", "; % note\n", "; ...\n"])
def test_plain_rows_take_the_fast_path(row_end):
    assert len(tokens.tokenize("x = [" + f"1 -2.5 3e1 Inf{row_end}" * 20_000 + "]")) < 100
