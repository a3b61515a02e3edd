"""Keeping track of the units that are starting up."""

from desalloc_gym.sim import Record

Orders = list[tuple[float, int]]  # for each unit on its way, when it is due and its entry, soonest first


def orders_after(record: Record, before: Orders) -> Orders:
    """Units are delivered oldest first, and cancelled newest first."""
    orders, startup = [], record.layout.startup
    for entry, coming in enumerate(record.starting.tolist() if startup else ()):
        own = [time for time, to in before if to == entry and time > record.end][:coming]
        orders += [(time, entry) for time in own + [max(record.start + startup, record.end)] * (coming - len(own))]
    return sorted(orders)
