"""MATPOWER cases: .m files, .mat files and case dicts.

An .m file passes through `tokens`, `syntax` and `interpreter`; `mat` reads a .mat file. Either way
the result is a dict of tables, which `tables` checks and turns into a Network.
"""
