"""Large files are parsed only if they have the shape of a proof."""

import json

import pytest

from certsync import checker
from tests.support import DATA

PROOFS = sorted((DATA / "proofs_format_1").glob("*.json"))
HEADING = '{"format":"certsync proof","version":1,"islands":[{"meters":[],"point":[[1,0],'
JUNK = {
    "lists": ("[", "[],", "[]]"),
    "only the name": ('{"title":"certsync proof","rows":[', "[0.25,0.5],", "[]]}"),
    "no island": ('{"format":"certsync proof","islands":[', "[0.25,0.5],", "[]]}"),
    "empty lists": (HEADING, "[],", "[]]}]}"),
    "short lists": (HEADING, "[0],", "[]]}]}"),
    "records": (HEADING, '{"name":"text"},', "{}]}]}"),
    "one long row": (HEADING, "0.5,", "0]}]}"),
    "one long number": (HEADING, "9", "]}]}"),
    "cut short": (HEADING, "[0.25,0.5],", ""),
    "cut after a record": (HEADING, "[0.25,0.5],", "{}"),
}


@pytest.mark.parametrize("kind", JUNK)
def test_large_junk_is_refused_before_it_is_parsed(tmp_path, monkeypatch, kind):
    head, body, tail = JUNK[kind]
    (path := tmp_path / "junk.json").write_text(head + body * (22_000_000 // len(body)) + tail)
    monkeypatch.setattr(json, "loads", lambda text: pytest.fail("it was parsed"))
    with pytest.raises(checker.Unreadable, match="not a proof in JSON"):
        checker.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32-be"])
def test_a_proof_has_that_shape_however_it_is_saved(encoding):
    for proof in map(checker.load, PROOFS):
        for layout in {"separators": (",", ":")}, {"indent": 2, "sort_keys": True}:
            assert checker.may_be_proof(json.dumps(proof, **layout).encode(encoding))
