"""The figures against a peer as an SVG: how many times faster Vulcan is, on a log scale, with each target."""

import math
from html import escape

_AXIS, _PER_DOUBLING, _ROW, _WIDTH = 420, 70, 26, 760


def _x(speed):
    return round(_AXIS + _PER_DOUBLING * math.log2(speed), 1)


def draw(figures):
    height = _ROW * len(figures) + 56
    parts = [f'<rect width="{_WIDTH}" height="{height}" fill="#fff"/>']
    for speed in (0.5, 1, 2, 4, 8, 16):
        parts.append(f'<path d="M{_x(speed)} 8V{height - 44}" stroke="{"#555" if speed == 1 else "#ddd"}"/>')
        parts.append(f'<text x="{_x(speed)}" y="{height - 30}" text-anchor="middle">{speed}x</text>')
    for row, figure in enumerate(figures):
        power, y = 1 if figure.is_rate else -1, 12 + row * _ROW
        start, end = sorted((_AXIS, _x(figure.ratio**power)))
        parts.append(f'<text x="8" y="{y + 12}">{escape(figure.title)}</text>')
        parts.append(f'<rect x="{start}" y="{y}" width="{end - start:.1f}" height="16" fill="#c2410c"/>')
        if figure.target:
            parts.append(f'<path d="M{_x(figure.target**power)} {y - 3}v22" stroke="#111" stroke-width="3"/>')
    parts.append(f'<text x="{_x(2)}" y="{height - 10}" text-anchor="middle">Times faster; a mark is a target</text>')
    style = f'viewBox="0 0 {_WIDTH} {height}" font-family="sans-serif" font-size="12"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {style}>', *parts, "</svg>\n"])
