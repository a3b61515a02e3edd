"""All that compiled code outside `sim` may use of the kernel. Python code has `Simulator`, `Batch` and `Record`.

An interval of one copy, `s = copy_at(batch, i)`, is `open_interval`, `allocate`, `advance` until that returns DONE, and
`close_interval`; with a record, `open_journal` comes first. A replay is `restore`, `advance`, `count_present`, and
`amount_at` for each station. A search over plans goes back to a checkpoint by `clone`, and runs an interval by `play`.
"""

# ruff: noqa: F401
from desalloc_gym.sim.arrays import new_journal, with_pool
from desalloc_gym.sim.driver import advance, copy_at, journal_at
from desalloc_gym.sim.fast.departure_times import DepartureTimes
from desalloc_gym.sim.kernel.capacity import allocate, can_allocate
from desalloc_gym.sim.kernel.event_queue import decimal_sum
from desalloc_gym.sim.kernel.loop import run_events
from desalloc_gym.sim.kernel.opening import open_journal
from desalloc_gym.sim.kernel.state import (
    BLOCKED,
    CHANGE_DUE,
    DONE,
    GENERAL,
    NEVER,
    NONE,
    OUT_OF_SPACE,
    PAUSED,
    SERVING,
    WAITING,
    Journal,
    State,
    Tally,
)
from desalloc_gym.sim.kernel.streams import exponential, random_bits, uniform
from desalloc_gym.sim.kernel.tallies import (
    amount_at,
    amount_of,
    close_interval,
    count_present,
    offered_at,
    open_interval,
    ratio,
)
from desalloc_gym.sim.playback import (
    fitted,
    follow_staffing,
    jump,
    read_missing_arrivals,
    replay_state,
    restore,
    unread_missing_arrivals,
)
from desalloc_gym.sim.rollouts import Phases, as_words, clone, play
