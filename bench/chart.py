"""The README's chart: two panels of bars, for time and memory."""

from html import escape
from pathlib import Path

_LABELS, _PANEL, _ROW = 200, 290, 26


def draw_chart(path, title, bars):
    """`bars` gives each solver's seconds and MiB. The first is ours, and stands out."""
    width, height = _LABELS + 2 * _PANEL, 72 + _ROW * len(bars)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" style="font: 13px sans-serif">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        f'<text x="12" y="24" font-size="15" font-weight="bold">{escape(title)}</text>',
    ]
    for row, label in enumerate(bars):
        parts.append(f'<text x="{_LABELS - 10}" y="{75 + _ROW * row}" text-anchor="end">{escape(label)}</text>')
    for panel, (name, form) in enumerate((("Seconds", "{:.1f}"), ("Peak memory, MiB", "{:,.0f}"))):
        left, values = _LABELS + panel * _PANEL, [pair[panel] for pair in bars.values()]
        parts.append(f'<text x="{left}" y="52" fill="#555">{name}</text>')
        for row, value in enumerate(values):
            length, top, colour = (_PANEL - 70) * value / max(values), 62 + _ROW * row, "#aab2bd" if row else "#1565c0"
            parts.append(f'<rect x="{left}" y="{top}" width="{length:.1f}" height="17" fill="{colour}"/>')
            parts.append(f'<text x="{left + length + 6:.1f}" y="{top + 13}">{form.format(value)}</text>')
    Path(path).write_text("\n".join([*parts, "</svg>\n"]))
