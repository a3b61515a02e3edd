"""The reward of a step. Over an episode, rewards add up to something that ranks as the objective does."""

from desalloc_gym.envs.scales import Scales
from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.model import Allocation, Objective, Scenario
from desalloc_gym.model.distributions import Deterministic, Empirical
from desalloc_gym.sim import Counts
from desalloc_gym.sim.interface import ratio
from desalloc_gym.util.tables import Row, Rows, rows


class Payment(Row):
    """The reward is a sum of these rates, each times its own quantity. Which are not zero depends on the task."""

    per_amount: float  # of the objective's numerator
    per_time: float
    per_credit: float


class Account(Row):
    """An episode's objective and reward, as of its latest step."""

    reward: float
    objective: float
    episode_objective: float
    time: float
    amount: float  # the numerator of the episode's objective
    base: float  # and its denominator
    credit: float  # the episode's objective, times the share of the horizon that has passed


def payment(scenario: Scenario, scales: Scales) -> Rows[Payment]:
    """A count adds up to the objective only if no policy can change what stands on the other side of the bar."""
    layout, horizon, objective = scenario.layout, scenario.horizon, scenario.layout.objective
    same_jobs = scenario.schedule.unit == "time" and not any(source.saturated for source in layout.sources)
    if (horizon.unit == "time" and (same_jobs or not objective.per_job)) or _losses_fix_the_jobs(scenario):
        return rows(Payment, 1, per_amount=objective.sign / scales.amount)
    counted = objective is Objective.THROUGHPUT and horizon.unit == "departures" and not layout.move_cost
    if counted and not _can_tie(scenario):  # the better episode is the shorter one
        return rows(Payment, 1, per_time=-1 / scales.duration)
    return rows(Payment, 1, per_credit=objective.sign * scales.intervals / scales.objective(layout))


def _losses_fix_the_jobs(scenario: Scenario) -> bool:
    """Parallel stations are offered (events + lost + still present) / 2 jobs, and in a long run few are present.

    Counting lost jobs can then misrank only losses that are within 0.001% of each other.
    """
    layout, horizon = scenario.layout, scenario.horizon
    if layout.objective is not Objective.LOSS or horizon.unit != "events":
        return False
    places = sum(
        units.sum() for units in layout.capacities(layout.space.high if layout.budget is None else layout.start)
    )
    return (
        not scenario.features & {"onward routing", "saturated sources", "move costs", "patience"}
        and horizon.amount >= 1e5 * places
    )


def _can_tie(scenario: Scenario) -> bool:
    """Whether two jobs can depart at one instant, and so carry an episode past its horizon."""
    services = (service for regime in scenario.regimes for service in regime.service)
    return bool(scenario.traces) or any(isinstance(service, Deterministic | Empirical) for service in services)


@inlined
def pay(rates: Payment, account: Account, amount: float, base: float, elapsed: float, progress: float) -> None:
    """Enter an interval with the objective `amount / base`, at whose end `progress` of the horizon has passed."""
    account.amount += amount
    account.base += base
    account.objective, account.episode_objective = ratio(amount, base), ratio(account.amount, account.base)
    credit = account.episode_objective * progress
    account.reward = rates.per_amount * amount + rates.per_time * elapsed
    account.reward += rates.per_credit * (credit - account.credit) + 0.0  # which turns -0.0 into 0.0
    account.credit = credit


def pay_for(
    counts: Counts,
    amount: float,
    allocation: Allocation,
    moves: int,
    progress: float,
    rates: Rows[Payment],
    account: Rows[Account],
) -> None:
    """As `pay`, for an interval that the kernel did not run, and whose stations added `amount` to the objective."""
    layout, objective = counts.layout, counts.layout.objective
    amount += objective.spend * float(layout.spend(allocation)) * counts.time
    _pay(rates, account, amount - objective.sign * layout.move_cost * moves, counts.base, counts.time, progress)


@entry
def _pay(rates: Rows[Payment], account: Rows[Account], amount: float, base: float, time: float, share: float) -> None:
    pay(rates[0], account[0], amount, base, time, share)
