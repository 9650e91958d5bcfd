"""The alarm rules on a real store, with made-up results and a clock that the test sets."""

from types import SimpleNamespace

from ptrstream import Config
from ptrstream.alarms.monitor import AlarmMonitor
from ptrstream.store.log import Store
from tests.support.results import result_of


class Watching:
    def __init__(self, folder, monkeypatch, alarms=(), **sections):
        self.now_s, self.events = 0.0, []
        self.store = Store(folder)
        self.config = Config.model_validate({"store": {"path": folder}, "alarms": dict(alarms), **sections})
        clock = SimpleNamespace(time_ns=lambda: round(self.now_s * 1e9), monotonic=lambda: self.now_s)
        monkeypatch.setattr("ptrstream.alarms.monitor.time", clock)
        self.restart()

    def restart(self, alarms=None):
        if alarms is not None:
            self.config = Config.model_validate({"alarms": alarms})
        self.watch = AlarmMonitor(self.config, self.store.connection, self.store.file)
        self.keep(self.watch.configure(self.config))

    def keep(self, events):
        for event in events:
            self.store.add_event(event)
            self.events.append(event)

    def play(self, start_s, end_s, ppb=1.0, step_s=1, *, live=True, **fields):
        """Benzene has `ppb`. Unless `live`, the clock stands still, as on a backlog."""
        for time_s in range(start_s, end_s, step_s):
            if live:
                self.now_s = time_s + step_s
            whole = {"time_ns": time_s * 10**9, "duration_s": step_s, "ppb": [0, ppb]} | fields
            result = result_of(time_s, **whole)
            self.watch.arrived(result, step_s if live else 0.0)
            result = self.watch.judge(result)
            assert self.store.add_result(result, memory=self.watch.memory.changes())
            self.watch.memory.saved()
            self.events += result.events

    def wait(self, seconds):
        for _ in range(seconds):
            self.now_s += 1
            self.keep(self.watch.look())

    @property
    def alarms(self):
        return [event for event in self.events if event.type == "alarm"]

    @property
    def changes(self):
        return [(event.data["rule"], event.data["state"], event.time_ns // 10**9) for event in self.alarms]
