"""Writing proofs for `certsync.checker`, and matching them to a case; see docs/guides/proofs.md."""
