"""Each entry's share of a step's reward.

An entry is paid for what the objective counts at its own stops, and pays for its own units and moves. The rest is
shared equally: what happens at stations that no one controls, the time that passes and, where jobs go from station to
station, their departures.
"""

import numpy as np

from desalloc_gym.envs.rewards import Account, Payment
from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.layout import Weights
from desalloc_gym.sim.interface import NONE, Tally, amount_of, ratio
from desalloc_gym.util.tables import Floats, Row, Rows, int64, rows


class Claim(Row):
    """Who is paid for a stop's tallies: the entry that holds its slots or its servers."""

    entry: int64  # or NONE
    per_joint_exit: float  # what is not its own
    first_stop: int64  # where each station has a fraction of its own: its stops, and its weight
    end_stop: int64
    weight: float


class Share(Row):
    """An entry's prices in the objective's numerator, and its part of the `Account`."""

    per_unit: float  # and unit of time
    per_change: float  # of one unit
    units: int64
    amount: float
    credit: float


def claims(scenario: Scenario) -> Rows[Claim]:
    layout, stations = scenario.layout, scenario.layout.stop_station
    entries = np.full(len(layout.queues), NONE)
    if layout.resource != "population":
        entries[list(layout.entries)] = np.arange(len(layout.entries))
    table = rows(Claim, len(layout.stops))
    table["entry"] = entries[layout.stop_queue if layout.resource == "slots" else stations]
    table["per_joint_exit"] = layout.weights["exits"] * ("onward routing" in scenario.features)
    if layout.objective.per_station:
        table["first_stop"], table["end_stop"] = (stations.searchsorted(stations, side) for side in ("left", "right"))
        table["weight"] = layout.station_weights[stations]
    return table


def first_shares(scenario: Scenario) -> Rows[Share]:
    """As an episode begins. Under a budget, the donor and the receiver each pay half of a move."""
    layout, objective = scenario.layout, scenario.layout.objective
    move = -objective.sign * layout.move_cost / (1 if layout.budget is None else 2)
    return rows(Share, len(layout.space), per_unit=objective.spend * layout.costs, per_change=move, units=layout.start)


@inlined
def share_out(
    rates: Payment, account: Account, claims: Rows[Claim], shares: Rows[Share], tallies: Rows[Tally],
    weights: Rows[Weights], allocation: Allocation, elapsed: float, progress: float, out: Floats,
) -> None:  # fmt: skip
    """Call after `pay`, for the same interval."""
    for number in range(len(out)):
        share, units = shares[number], allocation[number]
        out[number] = share.per_unit * units * elapsed + share.per_change * abs(units - share.units)
        share.units = units
    for stop in range(len(claims)):
        claim, arrivals = claims[stop], 0
        for neighbour in range(claim.first_stop, claim.end_stop):
            arrivals += tallies[neighbour].arrivals
        if claim.entry != NONE:
            joint = claim.per_joint_exit * tallies[stop].exits
            weight = ratio(claim.weight * elapsed, arrivals) if claim.end_stop else 1.0
            out[claim.entry] += weight * (amount_of(tallies[stop], weights[stop]) - joint)
    worth, rest = ratio(progress, account.base), account.reward
    for number in range(len(out)):
        share = shares[number]
        share.amount += out[number]
        out[number] = rates.per_amount * out[number] + rates.per_credit * (share.amount * worth - share.credit)
        share.credit = share.amount * worth
        rest -= out[number]
    for number in range(len(out)):
        out[number] += rest / len(out) + 0.0  # which turns -0.0 into 0.0


@entry
def share_out_for(
    rates: Rows[Payment], account: Rows[Account], claims: Rows[Claim], shares: Rows[Share], tallies: Rows[Tally],
    weights: Rows[Weights], allocation: Allocation, elapsed: float, progress: float, out: Floats,
) -> None:  # fmt: skip
    """The same after `pay_for`."""
    share_out(rates[0], account[0], claims, shares, tallies, weights, allocation, elapsed, progress, out)
