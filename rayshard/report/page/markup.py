"""The few kinds of HTML in a report. Every piece of text passes through `escape` here."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; padding-top: 1rem; border-top: 2px solid #222 }
h3 { margin: 2rem 0 .3rem }
p { margin: .4rem 0 }
.quiet { color: #555; font-size: .9rem }
.alert { border-left: 4px solid #d55e00; padding: .2rem .7rem; background: #fdf3ec }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: .7rem 0; font-variant-numeric: tabular-nums;
        overflow-wrap: normal }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
th { vertical-align: bottom; line-height: 1.2; font-size: .85rem; border-color: #888 }
td { white-space: nowrap }
tr > :first-child { text-align: left; padding-left: 0 }
img { display: block; width: 100%; height: auto; margin: .7rem 0 }
summary { cursor: pointer; color: #0072b2; padding: .15rem 0 }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(title: str, parts: Iterable[str]) -> str:
    """A page that needs no other file, and tells the browser to fetch and run nothing."""
    head = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n{element("title", title)}\n'
        f"<style>{_STYLE}</style>\n</head>\n<body>"
    )
    return "\n".join([head, element("h1", title), *parts, "</body>\n</html>\n"])


def element(tag: str, text: str, style: str = "") -> str:
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{escape(text)}</{tag}>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(element(tag, cell) for cell in cells)}</tr>"

    lines = [line("th", header), *(line("td", row) for row in rows)]
    return '<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>"


def image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def folded(summary: str, content: str, *, shown: bool = False) -> str:
    return f"<details{' open' * shown}>{element('summary', summary)}\n{content}</details>"
