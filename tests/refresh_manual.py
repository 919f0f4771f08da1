"""Renew the output and the pictures that pages show: `python -m tests.refresh_manual PAGE...`.

Run it on an idle machine, as some show times. Output that a page cuts with "..." is left alone.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from tests.manual import CUT, PAGES, copy_inputs, run_page, text


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        copy_inputs(folder)
        outputs = iter([shown if CUT.search(shown) else real for shown, real in run_page(page)])
        for picture in re.findall(r"!\[.*?\]\((.*?)\)", text(page)):
            if Path(Path(picture).name).exists():
                shutil.copy(Path(picture).name, PAGES[page].parent / picture)
    block = re.compile(r"^```output\n.*?^```$", re.S | re.M)
    renewed = block.sub(lambda _: f"```output\n{next(outputs)}```", text(page))
    PAGES[page].write_text(re.sub(r" +\n", "\n", renewed), encoding="utf-8")


if __name__ == "__main__":
    for page in sys.argv[1:]:
        refresh(page)
