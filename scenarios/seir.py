"""The non-linear SEIR epidemic: a worked example of a block of your own."""

from dpblocks import Agent, Moment
from dpblocks.theory.arrays import Array


class SEIR(Agent):
    """Areas of `people` each, where infections, beta I S / people, slow down as the susceptible S run out.

    The state is (infectious yesterday, newly recovered, E, I, R). Design uses A, which takes S to be everyone.

    Parameters:
        beta: The infections that one infectious person causes in a step, while everyone is susceptible.
        people: The population of each area.
    """

    beta: float
    people: float

    def update(self, step: Moment) -> Array:
        exposed, infectious, recovered = (step.state[:, index::5] for index in (2, 3, 4))
        state = step.linear("state").copy()
        state[:, 2::5] -= self.beta * infectious * (exposed + infectious + recovered) / self.people
        return state
