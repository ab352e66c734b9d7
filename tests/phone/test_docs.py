import math
import runpy
import struct
from pathlib import Path

import numpy as np

from epipool_server import refit
from tests.phone.vectors import table, vectors

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "two_phones.py"


def test_the_example_is_on_the_page_and_runs(capsys, refitter, monkeypatch):
    assert f"```python\n{EXAMPLE.read_text()}```" in (ROOT / "docs" / "apps.md").read_text()
    monkeypatch.setattr(refit, "Refitter", lambda: refitter)  # already compiled
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    before, after = (int(line.split()[-1][:-1]) for line in lines if line.startswith("Ben's"))
    assert after > before + 5
    assert "Ana published keys: 1" in lines
    assert lines[-1] == "Ana has withdrawn: True"


def test_the_protocols_vectors_are_what_the_code_makes():
    assert f"```text\n{table()}\n```" in (ROOT / "docs" / "protocol.md").read_text()


def test_the_payload_can_be_made_from_the_page_alone():
    levels = [round(32 * math.log(p)) + 1023 if p else 0 for p in (0.25, 0.125, 0, 1e-6, 0.625)]
    ratio, hazard = round(64 * math.log(1000)), round(256 * (math.log(0.01) + 32))
    header = struct.pack("<BBBBHIhH", 1, 2, 2, 3, 7, 42, ratio, hazard)
    bits = sum(level << 10 * place for place, level in enumerate(levels))
    assert (header + bits.to_bytes(7, "little")).hex() == vectors()["payload"]


def test_the_basis_can_be_made_from_the_page_alone():
    width = 1 / (1 + 6 * np.arange(16) / 16)
    for _ in range(16):
        width = np.minimum(width, width.sum() / 14)
    position = np.array([width[:lag].sum() + width[lag] / 2 for lag in range(16)]) / width.sum()
    columns = []
    for number in range(5):
        column = np.cos(math.pi * number * position)
        for earlier in columns:
            column -= earlier * (earlier @ column)
        columns.append(column / np.linalg.norm(column))
    assert " ".join(f"{column[3]:.6f}" for column in columns) == vectors()["basis, row 3"]
