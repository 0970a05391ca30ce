"""The look that all figures share, and saving them."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from rayshard.errors import InputError
from rayshard.formats.atomic import atomic_file
from rayshard.model.scenario import Scenario

WIDTH_INCHES = 9.5
# Okabe and Ito's palette for colour-blind readers, with a darker red to match the heat maps.
BLUE, ORANGE, GREEN, RED, SKY, PINK = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#B2182B",
    "#56B4E9",
    "#CC79A7",
)
GREY, INK = "#C4C8CC", "#222222"
# In a report, blues are computing, orange is the link, grey is cancelled and red is trouble. So
# policies take other hues.
_POLICY_COLOURS = (
    *(GREEN, "#7B4FA3", "#8C6D31", PINK, "#B5B800"),
    *("#004D40", "#3D1A5B", "#7FD18B", "#4A3210", "#C9A7F0"),
)
_EXTENSIONS = (".png", ".pdf", ".svg")
_MAX_LABEL = 28
_MAX_LABELLED_LANES = 90
_LANES_ON_A_SCREEN = 30


@contextmanager
def house_style() -> Iterator[None]:
    """Figures are drawn and saved inside this. A `$` in a user's name starts no formula."""
    style = {
        "text.parse_math": False,
        "text.usetex": False,
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.titlelocation": "left",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.axisbelow": True,
        "grid.color": "#E8EAEC",
        "legend.frameon": False,
        "pdf.fonttype": 42,
        "savefig.dpi": 150,
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def new_figure(height_inches: float) -> Figure:
    return Figure(figsize=(WIDTH_INCHES, height_inches), layout="constrained")


def policy_colours(policies: Iterable[str]) -> dict[str, str]:
    return dict(zip(dict.fromkeys(policies), cycle(_POLICY_COLOURS), strict=False))


def node_lanes(scenario: Scenario, names: set[str]) -> dict[str, int]:
    """A lane for each of `names`, in the scenario's order with the masters first."""
    ordered = [m.name for m in scenario.masters] + [w.name for w in scenario.workers]
    known = [name for name in ordered if name in names]
    return {name: lane for lane, name in enumerate(known + sorted(names - set(known)))}


def short(name: str) -> str:
    """A name cut to fit an axis. It keeps its end, where numbered nodes differ."""
    return name if len(name) <= _MAX_LABEL else f"{name[: _MAX_LABEL - 9]}…{name[-8:]}"


def add_legend(figure: Figure, entries: dict[str, Artist]) -> None:
    figure.legend(
        entries.values(),
        [f" {label}" for label in entries],  # Matplotlib hides a label that starts with "_".
        loc="outside lower center",
        ncols=min(len(entries), 6),
        handletextpad=0.3,
    )


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in _EXTENSIONS:
        raise InputError(f"End the name of the plot {path} with one of {', '.join(_EXTENSIONS)}.")
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
    # Laying out takes as long as drawing, so a second format reuses the first one's.
    figure.set_layout_engine(None)


def lanes_height(lanes: int) -> float:
    """Inches for a chart with one lane to a node. Beyond the limit, lanes get thinner."""
    return 0.3 + 0.135 * min(lanes, _MAX_LABELLED_LANES)


def label_lanes(axes: Axes, labels: dict[int, str], lanes: int) -> None:
    """Name the lanes from the top down: all of them, or as many as there is room for."""
    shown = list(labels)[:: -(-lanes // _MAX_LABELLED_LANES) or 1]
    axes.set_yticks(shown, [labels[lane] for lane in shown], fontsize=7.5)
    axes.set_ylim(lanes - 0.3, -0.7)
    axes.tick_params(axis="y", length=0)
    if lanes > _LANES_ON_A_SCREEN:
        axes.tick_params(axis="x", top=True, labeltop=True)


def plain_log_ticks(axis: Axis, span: float) -> None:
    """Label a log axis whose ends differ by the factor `span`, without formulas."""
    steps = (1,) if span > 300 else (1, 2, 5) if span > 8 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
