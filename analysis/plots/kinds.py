"""The kinds of plot, and the one to draw when none is named."""

from collections.abc import Callable, Mapping

from dpblocks.analysis.plots import aggregator, canvas, draws, metric, time_series
from dpblocks.analysis.plots.aggregator import frequency_response
from dpblocks.analysis.plots.canvas import Picture
from dpblocks.analysis.results.reader import by_point, describe
from dpblocks.analysis.results.selection import Selection
from dpblocks.base.errors import InputError, suggest

# Each kind's drawing, and the choices that it heeds besides topologies and points.
KINDS: Mapping[str, tuple[Callable[[Selection], Picture], tuple[str, ...]]] = {
    "overview": (metric.overview, ("steps",)),
    "metric": (metric.metric, ()),
    "sweep": (metric.sweep, ("against",)),
    "error": (time_series.error, ("steps",)),
    "paths": (time_series.paths, ("signal", "truth", "channels", "run", "steps")),
    "bands": (time_series.bands, ("signal", "truth", "channels", "steps")),
    "innovations": (metric.innovations, ()),
    "draws": (draws.draws, ()),
    "D": (aggregator.heat_map, ("steps",)),
    "singular-values": (aggregator.singular_values, ("steps",)),
    "frequency-response": (frequency_response, ()),
}
_CHOICES = ("signal", "truth", "channels", "run", "steps", "against")


def plot(chosen: Selection, kind: str | None = None) -> Picture:
    given = [choice for choice in _CHOICES if getattr(chosen, choice) not in (None, ())]
    kind = _usual_kind(chosen, given) if kind is None else kind
    if kind not in KINDS:
        raise InputError(f"there is no kind of plot {kind!r}", cure=suggest(kind, KINDS))
    draw, heeded = KINDS[kind]
    for choice in given:
        if choice not in heeded:
            others = ", ".join(other for other, (_, own) in KINDS.items() if choice in own)
            raise InputError(
                f"a plot of the kind '{kind}' has no use for '{choice}'", cure=f"These have: {others}."
            )
    if chosen.truth and not chosen.signal:
        raise InputError("'truth' needs a 'signal' to be held against")
    with canvas.styled():
        picture = draw(chosen)
        if kind != "sweep" and (settings := chosen.first_point[0].settings):
            picture.suptitle(canvas.literal(describe(settings), 80), fontsize="medium")
            picture.set_figheight(picture.get_figheight() + 0.2)
    return picture


def _usual_kind(chosen: Selection, given: list[str]) -> str:
    if chosen.against:
        return "sweep"
    if set(given) - {"steps"} or not any(result.metric for result in chosen.results):
        return "paths"
    if given:
        return "overview"
    if len(by_point(chosen.results)) > 1:
        return "sweep"
    return "draws" if any(result.draws for result in chosen.results) else "overview"
