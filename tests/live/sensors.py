"""Reports a simulated network's jobs as its operator would, from a twin that stops at every moment of change."""

from collections import Counter, defaultdict
from itertools import count

import numpy as np

import desalloc_gym as dg
from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.model import DEPART
from desalloc_gym.sim import BLOCKED, SERVING


class Sensors:
    """For networks in which no two events coincide by chance. It knows nothing of slots, servers or schedules."""

    def __init__(self, scenario, seed):
        self.layout, self.ids = scenario.layout, count()
        self.twin = dg.make_env(scenario, interval={"time": 1}, horizon={"time": 1e9}).unwrapped
        lazy = self.twin._episodes  # which would run its episode again, without the changes below
        self.twin._episodes = Episodes(lazy.scenario, 1, lazy.form, lazy.observe, record=True)
        self.twin.reset(seed=seed)
        self.twin._episodes.buffers.rules["interval"] = 0  # so that a step ends at the episode's `begins`
        self.waiting, self.serving, self.finished = defaultdict(list), [], []

    def rows(self, record):
        ends, gone = record.services["start"] + record.services["duration"], record.waits[record.waits["abandoned"]]
        times = [record.arrivals["time"], record.grants["time"], record.staffing["time"], gone["time"] + gone["wait"]]
        moments = np.unique(np.concatenate([[record.start, record.end], ends[np.isfinite(ends)], *times]))
        self.news = {}
        for moment in moments.tolist():
            self.twin._episodes.buffers.episodes["begins"] = moment
            self._note(self.twin.step(record.allocation)[4]["record"], moment)
        return [self._public(visit) for visit in self.news.values()]

    def _note(self, record, now):
        tallies, stops = record.counts.tallies, self.layout.stops
        choices = defaultdict(list)
        for _, stop, target in record.routes.tolist():
            choices[stop].append(target)
        for stop, start, duration in record.services[np.isfinite(record.services["duration"])].tolist():
            visit = next(v for v in self.serving if (v["stop"], v["start"]) == (stop, start) and v["ends"] == now)
            self.serving.remove(visit)
            target = choices[stop].pop(0) if len(stops[stop].targets) > 1 else stops[stop].targets[0]
            self.finished.append(self._tell(visit, duration=duration, target=target))
        for time, stop, _, wait in record.waits[record.waits["abandoned"]].tolist():
            visit = next(v for v in self.waiting[stop] if v["arrival"] == time)
            self.waiting[stop].remove(self._tell(visit, abandoned=time + wait))

        coming, still = defaultdict(list), self._still_blocked()
        for visit in [v for v in self.finished if (v["stop"], v["target"], v["ends"]) not in still]:
            self.finished.remove(visit)
            coming[visit["target"]].append({"id": visit["id"]})
        outside = [row for row in record.arrivals.tolist() if not self.layout.sources[row[1]].saturated]
        for _, source, stop in outside:
            coming[stop].append({"id": next(self.ids), "source": source})
        fed = tallies["offered"] - np.bincount([stop for *_, stop in outside], minlength=len(stops))
        for stop in np.repeat(np.arange(len(stops)), fed).tolist():
            source = next(i for i, s in enumerate(self.layout.sources) if s.saturated and stop in s.targets)
            coming[stop].append({"id": next(self.ids), "source": source, "fed": True})
        refusals = Counter(dict(enumerate((tallies["losses"] - tallies["abandoned"]).tolist())))
        while stop := next(([s] for s in coming if s >= 0 and coming[s]), None):
            visit = self._tell(coming[stop[0]].pop(0), stop=stop[0], arrival=now)
            if refusals[stop[0]] and "fed" not in visit:
                refusals[stop[0]] -= 1
                coming[stops[stop[0]].overflow].append({"id": self._tell(visit, rejected=True)["id"]})
            else:
                self.waiting[stop[0]].append(visit)

        for stop, began in enumerate(tallies["started"].tolist()):
            for ends in self._ends(stop, now) if began else ():
                self.serving.append(self._tell(self.waiting[stop].pop(0), start=now, ends=ends))

    def _jobs(self):
        return self.twin._episodes.batch.state.jobs[0]

    def _still_blocked(self):
        return set(self._jobs()[self._jobs()["activity"] == BLOCKED][["stop", "ahead", "since"]].tolist())

    def _ends(self, stop, now):
        """Of the services that have just begun, in order. They only tell visits apart, and are never reported."""
        jobs = self._jobs()
        begun = np.sort(
            jobs[(jobs["activity"] == SERVING) & (jobs["stop"] == stop) & (jobs["since"] == now)], order="order"
        )
        known = {visit["ends"] for visit in self.serving}
        return [end for end in (now + begun["duration"]).tolist() if end not in known]

    def _tell(self, visit, **news):
        visit.update(news)
        self.news[id(visit)] = visit
        return visit

    def _public(self, visit):
        layout, stop = self.layout, self.layout.stops[visit["stop"]]
        row = {
            key: visit[key] for key in ("id", "arrival", "start", "duration", "rejected", "abandoned") if key in visit
        }
        row["station"] = layout.stations[stop.station].name
        row["class"] = layout.classes[stop.job_class].name if stop.job_class >= 0 else None
        row["source"] = layout.sources[visit["source"]].name if "source" in visit else None
        if "target" in visit:
            leaves = "depart" if visit["target"] == DEPART else "scrap"
            row["next"] = (
                layout.stations[layout.stops[visit["target"]].station].name if visit["target"] >= 0 else leaves
            )
        return {"start": None} | row
