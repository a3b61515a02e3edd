"""The sizes past which input is refused."""

import os

STATIONS = 10_000
UNITS = 100_000  # servers or slots at one station
SCENARIO_BYTES = 16 * 2**20
CHANGES = 1_000  # of regime in an interval, where they recur
KEY_PARTS = 64  # of a dotted key in TOML
SIMULATED_EVENTS = 10**11  # in an interval or a run of `simulate`, which would take about an hour
STOPS = 1_000_000 if os.environ.get("DESALLOC_LARGE") else 200_000  # pairs of a station and a class that reaches it
SPLIT = 100_000_000  # entries × units to share among them, which is the size of a dynamic programme
LOG_ROWS = 20_000_000
XML_BYTES = 2**30  # of an XES log, once unpacked
EXACT_STATES = 2_000_000
EXHAUSTIVE_ALLOCATIONS = 1_000_000
RESUMED_PATHS = 20_000  # kept in memory between intervals
RECORDED_EVENTS = 50_000_000  # in one interval
SEEDS = 100_000  # of one evaluation, or of one estimate in a search
SUBMISSION_BYTES = 64 * 2**20  # once unpacked
SUBMISSION_VALUES = 1_000_000  # in its JSON
SUBMITTED_EPISODES = 50_000
SUBMITTED_RUNS = 100  # of training, on one task
SUBMITTED_UNITS = 10_000_000  # steps × entries of one episode
COPIES = 100_000  # in a vector environment
LAYER_WIDTH = 4_096  # of a policy's network
GRAPH_ROWS = 2_000  # of PerStation
FRAMES = 1_000  # of an animation
MOVES = 1_000_000  # actions of the form "move"
SHIFTS = 5_000  # periods of a timetable times lengths of shift
TIMETABLE_ROWS = 50_000  # of all the timetables, in one cycle
WAITING_JOBS = 2_000_000  # shared among the unlimited queues of a network
JOB_PLACES = 2**27  # room for jobs, in all the copies of a network, which takes about 12 GB
HISTOGRAMS = 2_000  # stops for which percentiles are kept
PROGRAMME_STATES = 20_000_000  # pairs of a state and an action, in the dynamic programme of `optimal`
