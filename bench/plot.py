"""Draws what a read costs, in bytes and in time, against the number of nodes."""

STYLE = "text{font:13px sans-serif;fill:#1c2330;text-anchor:middle}.a{fill:#2458c5}.b{fill:#b9c0cc}"


def panel(
    left: int, title: str, unit: str, ours: dict[int, float], classic: dict[int, float]
) -> str:
    scale = 150 / max(*ours.values(), *classic.values())
    parts = [f'<text x="{left + 180}" y="22" font-weight="bold">{title}</text>']
    for place, d in enumerate(sorted(ours)):
        x = left + 120 * place + 10
        parts.append(f'<text x="{x + 50}" y="220">{d} nodes</text>')
        for offset, kind, values in [(0, "a", ours), (51, "b", classic)]:
            if d in values:
                top = 200 - values[d] * scale
                parts.append(
                    f'<rect class="{kind}" x="{x + offset}" y="{top:.1f}" width="49" height="{200 - top:.1f}"/>'
                )
                parts.append(
                    f'<text x="{x + offset + 25}" y="{top - 5:.1f}">{values[d]:.2f}{unit}</text>'
                )
    return "\n".join(parts)


def svg(
    title: str, ours: dict[int, tuple[float, float]], classic: dict[int, tuple[float, float]]
) -> str:
    """Each read is its download, as a multiple of the size, and its seconds."""
    lines = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 260" width="780">',
        f'<style>{STYLE}</style><rect width="780" height="260" fill="#fff"/>',
    ]
    for i, (heading, unit) in enumerate([("Downloaded, of the size", "×"), (title, " s")]):
        a, b = ({d: read[i] for d, read in reads.items()} for reads in (ours, classic))
        lines.append(panel(10 + 400 * i, heading, unit, a, b))
    for x, kind, name in [(270, "a", "Staircase"), (400, "b", "Classic code")]:
        lines.append(f'<rect class="{kind}" x="{x}" y="238" width="12" height="12"/>')
        lines.append(f'<text x="{x + 58}" y="249">{name}</text>')
    return "\n".join([*lines, "</svg>", ""])
