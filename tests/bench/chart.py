# SPDX-License-Identifier: GPL-2.0
"""The README's chart: each row's speed against the C drivers and ext4."""

from html import escape
from math import ceil, floor, log10

from .results import Line, Result
from .subjects import C_UDF, EXT4, ISOFS

_BLUE, _ORANGE = "#2166ac", "#e08214"
_COLOURS = {C_UDF.name: _BLUE, ISOFS.name: _BLUE, EXT4.name: _ORANGE}
_WIDTH, _LEFT, _RIGHT, _TOP, _BAR, _GAP = 900, 420, 790, 78, 13, 9


def _text(x: float, y: float, text: str, anchor: str = "start", size: int = 12) -> str:
    return (
        f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" font-size="{size}">'
        f"{escape(text)}</text>"
    )


def _box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def _worst(line: Line) -> float:
    return min(cell.value for cell in line.cells.values())


def _bars(result: Result) -> list[Line]:
    return [line for line in result.lines if line.metric == "time" and line.peer in _COLOURS]


def draw(results: list[Result]) -> str:
    rows = [(result.title, bars) for result in results if (bars := _bars(result))]
    powers = [log10(_worst(line)) for _, bars in rows for line in bars]
    low, high = floor(min([-1, *powers])), ceil(max([1, *powers]))

    def across(ratio: float) -> float:
        return _LEFT + (log10(ratio) - low) / (high - low) * (_RIGHT - _LEFT)

    body, y = [], _TOP
    for title, bars in rows:
        body.append(_text(_LEFT - 12, y + len(bars) * _BAR / 2 + 4, title, "end"))
        for line in bars:
            value = _worst(line)
            start, end = sorted((across(1), across(value)))
            label = f"{value:.0f}x" if value >= 10 else f"{value:.2f}x"
            label += f" at {line.reduced_size:,}" if line.reduced_size else ""
            body.append(_box(start, y, max(end - start, 1), _BAR - 1, _COLOURS[line.peer]))
            body.append(_text(end + 5, y + _BAR - 3, label, size=11))
            y += _BAR
        y += _GAP

    height = y + 24
    frame = [
        _box(0, 0, _WIDTH, height, "#fff"),
        _text(16, 26, "How many times as fast udf_rs is", size=17),
        _text(16, 46, "Time modelled from counts in QEMU; the worst kind of volume in each row"),
    ]
    for x, colour, name in (560, _BLUE, "as C udf or isofs"), (720, _ORANGE, "as ext4"):
        frame += [_box(x, 35, 12, 12, colour), _text(x + 18, 46, name)]
    for power in range(low, high + 1):
        place = across(10**power)
        frame.append(_box(place, _TOP - 6, 1, y - _TOP + 6, "#ddd" if power else "#555"))
        frame.append(_text(place, y + 14, f"{10**power:g}x", "middle"))
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}"'
        f' viewBox="0 0 {_WIDTH} {height}" font-family="sans-serif" fill="#222">'
    )
    return "\n".join([opening, *frame, *body, "</svg>\n"])
