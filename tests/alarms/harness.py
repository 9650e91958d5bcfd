"""The alarm rules on a real store, with made-up results and a clock that the test sets."""

from types import SimpleNamespace

from ptrstream import Config
from ptrstream.alarms.monitor import AlarmMonitor
from ptrstream.store.writer import Store
from tests.support.results import result_of


class AlarmHarness:
    """Feeds results and time to the rules, and collects their events."""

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
        self.monitor = AlarmMonitor(self.config, self.store.connection, self.store.file)
        self.store_events(self.monitor.configure(self.config))

    def store_events(self, events):
        for event in events:
            self.store.add_event(event)
            self.events.append(event)

    def play(self, start_s, end_s, ppb=1.0, step_s=1, *, live=True, **fields):
        """Feed results in which benzene has `ppb`. Unless `live`, the clock stands still, as on a backlog."""
        for time_s in range(start_s, end_s, step_s):
            if live:
                self.now_s = time_s + step_s
            all_fields = {"time_ns": time_s * 10**9, "duration_s": step_s, "ppb": [0, ppb]} | fields
            result = result_of(time_s, **all_fields)
            self.monitor.on_result(result, step_s if live else 0.0)
            result = self.monitor.check_result(result)
            assert self.store.add_result(result, memory=self.monitor.memory.changes())
            self.monitor.memory.saved()
            self.events += result.events

    def wait(self, seconds):
        for _ in range(seconds):
            self.now_s += 1
            self.store_events(self.monitor.check_station())

    @property
    def alarms(self):
        return [event for event in self.events if event.type == "alarm"]

    @property
    def changes(self):
        return [(event.data["rule"], event.data["state"], event.time_ns // 10**9) for event in self.alarms]
