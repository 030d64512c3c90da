"""The plot of `run --draws`: a frozen design's metric against each uncertain parameter, and its distribution."""

import numpy as np
from matplotlib.lines import Line2D

from dpblocks.analysis.palette import GREY
from dpblocks.analysis.plots import canvas
from dpblocks.analysis.plots.canvas import Picture, literal
from dpblocks.analysis.plots.time_series import topology_entries
from dpblocks.analysis.results import findings
from dpblocks.analysis.results.selection import NothingToPlot, Selection
from dpblocks.runner.log.format import DRAWS

MOST_DOTS = 2000  # of one topology in a panel
MOST_PARAMETERS = 8
ROW_GAP = 0.03  # between the rows of unstable draws above a panel, as a share of its height


def draws(chosen: Selection) -> Picture:
    results = [result for result in chosen.first_point if result.draws]
    if not results:
        raise NothingToPlot(f"{chosen.study.path} holds no draws", cure="Repeat its study with --draws.")
    drawn = [result.drawn() for result in results]
    names = list(drawn[0][0])[:MOST_PARAMETERS]
    picture, axes = canvas.panels(len(names) + 1, 2 if len(names) in (1, 3) else 3, height=3.2, sharey=True)
    *panels, spread = axes
    for place, (result, (parameters, metrics)) in enumerate(zip(results, drawn, strict=True)):
        colour, shown = canvas.colour(chosen.style(result)), metrics[:MOST_DOTS]
        for name, panel in zip(names, panels, strict=True):
            values = parameters[name][:MOST_DOTS]
            panel.plot(values, canvas.drawable(shown), ".", color=colour, markersize=3)
            if (unstable := values[np.isinf(shown)]).size:
                above, edge = np.full(len(unstable), 1 + ROW_GAP * (place + 1)), panel.get_xaxis_transform()
                panel.plot(unstable, above, "x", color=colour, markersize=3, transform=edge, clip_on=False)
        every = -(-len(metrics) // MOST_DOTS)
        shares = np.arange(1, len(metrics) + 1) / len(metrics)
        spread.plot(
            shares[::every], canvas.drawable(np.sort(metrics))[::every], **canvas.line(chosen.style(result))
        )
    for name, panel in zip(names, panels, strict=True):
        with results[0].reading():
            designed = float(results[0].group[f"{DRAWS}/parameters/{name}"].attrs["designed"])
        panel.axvline(designed, color=GREY, linestyle=":")
        panel.set_xlabel(f"true {literal(name, 20)}")
    spread.set(xlim=(0, 1), xlabel="share of the draws below")
    everything = np.concatenate([metrics for _, metrics in drawn])
    if not canvas.log_scale_if_wide(spread, "y", canvas.drawable(everything)):
        spread.set_ylim(bottom=0)
    picture.supylabel(findings.metric_name(results), fontsize="medium")
    entries = [*topology_entries(chosen, results), (Line2D([], [], color=GREY, linestyle=":"), "as designed")]
    if np.isinf(everything).any():
        entries.append((Line2D([], [], color=GREY, marker="x", linestyle="none"), "unstable"))
    canvas.legend(picture, entries)
    return picture
