"""The look that the figures share. They draw the summaries of `shares` and `medians`."""

import numpy as np

MARKERS = "os^DvPX"
LIMIT = {"color": "k", "ls": ":", "lw": 0.8}  # a tolerance, or where a method is cut off


def style(i):
    return {"color": f"C{i}", "marker": MARKERS[i]}


def nested(i):
    """A style with hollow markers that shrink with `i`, so that equal series hide none."""
    return style(i) | {"mfc": "none", "ms": 7.5 - 1.5 * i}


def band(ax, x, part, column, floor=0.0, shade=0.18, **line):
    """A column as a line, over its interval. Values below `floor` are drawn there."""
    middle, low, high = (part[column + end].clip(floor) for end in ("", "_low", "_high"))
    (drawn,) = ax.plot(x, middle, **line)
    ax.fill_between(x, low, high, color=drawn.get_color(), alpha=shade, lw=0)


def whiskers(ax, x, part, column, **marker):
    """A column as points on their intervals, which unlike bands stay apart. `ls` joins them."""
    ax.vlines(x, part[f"{column}_low"], part[f"{column}_high"], color=marker["color"], lw=0.8)
    ax.plot(x, part[column], **{"ls": ""} | marker)


def share(ax, x, part, column, **line):
    """A share of the trials, over its interval."""
    band(ax, x, part, column, shade=0.07, **line)  # faint, since these are wide and overlap
    percent_axis(ax)


def percent_axis(ax):
    ax.set_ylim(-0.08, 1.08)
    ax.set_yticks([0, 0.5, 1], ["0", "50", "100"])


def log_ticks(ax, values):
    """A logarithmic x axis that is marked at these values alone."""
    ax.set_xscale("log")
    ax.set_xticks(values, [f"{value:g}" for value in values])
    ax.set_xticks([], minor=True)


def titles(axes, *texts):
    for letter, ax, text in zip("abcdefgh", np.ravel(axes), texts, strict=False):
        ax.set_title(rf"$\mathbf{{({letter})}}$ {text}", loc="left")


def legend_below(ax, columns):
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
