"""`ledger`: starts a running total of the privacy budget, or shows what is spent and what is left."""

from pathlib import Path
from typing import Annotated

import typer

from dpblocks.base.digits import rounded_down, rounded_up
from dpblocks.base.errors import InputError
from dpblocks.cli import options, output


def ledger(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The ledger, for 'release --ledger'.")],
    epsilon: Annotated[
        float | None, typer.Option(metavar="E", help="Start a ledger whose releases may total this epsilon.")
    ] = None,
    delta: Annotated[float | None, typer.Option(metavar="D", help="The delta of that total.")] = None,
    as_json: options.Json = False,
) -> None:
    """Start a ledger of the budget across releases, or show what is spent and left."""
    from dpblocks.runner.release.ledger import load, start
    from dpblocks.theory.gaussian_dp import Privacy, epsilon_at

    if (epsilon is None) != (delta is None):
        raise InputError("a new ledger needs both --epsilon and --delta")
    book = load(path) if epsilon is None or delta is None else start(path, Privacy(epsilon, delta))
    releases = [
        entry.model_dump(exclude={"digest"}) | {"epsilon": epsilon_at(entry.mu, book.delta)}
        for entry in book.releases
    ]
    if as_json:
        spent, left = {"epsilon": book.spent, "mu": book.mu}, {"epsilon": book.left, "mu": book.mu_left}
        cap = {"epsilon": book.epsilon, "delta": book.delta}
        output.print_json({"cap": cap, "spent": spent, "left": left, "releases": releases})
        return
    output.say(f"The cap of {path} is epsilon {book.epsilon:.7g} at delta {book.delta:g}.")
    if releases:
        output.say()
        rows = [
            (one["charged"], one["name"], one["steps"] or None, one["epsilon"], one["mu"]) for one in releases
        ]
        output.print_table(("charged", "release", "steps", "epsilon alone", "mu"), rows)
        output.say()
    output.say(
        f"Spent: epsilon {rounded_up(book.spent):g} (mu {book.mu:.4g}), by {len(releases):,} release(s)."
    )
    output.say(
        f"Left: one more release of up to epsilon {rounded_down(book.left):g} (mu {book.mu_left:.4g})."
    )
    if len({entry.hidden for entry in book.releases}) > 1:
        output.say(
            "The releases hide different changes. The total holds for a change that each of them hides."
        )
