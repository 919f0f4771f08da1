"""Results in words and as plain records. Nothing here prints.

A summary is a list of `text.Line`. These modules name the result classes only in annotations, so
that those classes can import them.
"""
