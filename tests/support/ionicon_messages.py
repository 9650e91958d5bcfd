"""Simulated spectra as Ionicon's messages, and ways to damage those."""

import contextlib
import json
import random
import struct

from ptrstream.config.sections.source import IoniconSourceConfig
from ptrstream.formats.ionicon.cycle import CYCLE_TOPIC
from ptrstream.formats.ionicon.settings import SETTINGS_TOPIC
from ptrstream.model import Event, Spectrum
from ptrstream.mqtt.subscriber import MqttMessage
from ptrstream.sources.ionicon.source import CycleDecoder
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario
from ptrstream_sim.writers.ionicon_payload import cycle_payload, settings_payload


def simulated(spectra=6, detector=None, **settings):
    scenario = Scenario(
        spectra=spectra,
        detector={"samples": 20_000, "sample_interval_ns": 1.0, **(detector or {})},
        axis={"a": 2000, "b": -300},
        source={"cps": 2e5},
        ions=[{"ion": "C3H7O+", "ppb": 900, "k": 3.1}, {"ion": "C6H7+", "ppb": 500, "k": 2.0}],
        transmission=[(21, 0.3), (59, 0.7), (99, 1.0)],
        valves=[{"mode": "zero", "start_s": 4, "duration_s": 1}],
        **settings,
    )
    return [spectrum for spectrum, _ in Instrument(scenario).run()]


def payloads(spectra):
    return [cycle_payload(s, s.seq + 1, s.seq * s.duration_s) for s in spectra]


def decode(messages, last=None, **config):
    """Decode payloads into spectra and events. One that starts like JSON is a settings message."""
    decoder, items = CycleDecoder(IoniconSourceConfig(url="127.0.0.1", **config), last), []
    for payload in messages:
        items += decoder.take(
            MqttMessage(SETTINGS_TOPIC if payload[:2] == b'{"' else CYCLE_TOPIC, payload, False, 0)
        )
    items = [item for item, _ in items + decoder.due(float("inf"))]
    return [i for i in items if isinstance(i, Spectrum)], [i for i in items if isinstance(i, Event)]


_WORDS = [struct.pack(">i", n) for n in (0, 1, 2, -1, 255, 4097, 2**16, 2**31 - 1, -(2**31), 0x7FA00000)]
_WORDS += [struct.pack(">d", n) for n in (float("nan"), float("inf"), -1.0, 1e308, 5e-324, 0.5, 2.0**52)]
_JSON = [None, True, "x", [], {}, [[]], -1, 0, 10**400, float("nan"), 1e-320, [1e29] * 10, list(range(2_000))]


def damaged(payload, rng):
    data = bytearray(payload)
    for _ in range(rng.choice((1, 1, 2, 5))):
        # The structure is at both ends; the middle is samples.
        size = len(data) or 1
        at = rng.choice((rng.randrange(56), rng.randrange(size), max(size - 1 - rng.randrange(900), 0)))
        word = rng.choice([*_WORDS, rng.randbytes(1), rng.randbytes(4)])
        cut = rng.choices((len(word), 0, 40, size), (12, 1, 1, 1))[0]
        data[at : at + cut] = word
    return bytes(data)


def damaged_json(payload, rng):
    root = node = json.loads(payload)
    with contextlib.suppress(TypeError):
        while True:
            key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
            if rng.random() < 0.15 or not isinstance(node[key], dict | list):
                node[key] = rng.choice(_JSON)
                break
            node = node[key]
    return json.dumps(root).encode()


def fuzz(seed, rounds):
    """Yields the spectra and events of short streams in which messages are damaged."""
    rng = random.Random(seed)
    spectra = simulated(3, {"kind": rng.choice(["adc", "tdc"])}, duration_s=0.5)
    settings, cycles = settings_payload(spectra[0].setup), payloads(spectra)
    for _ in range(rounds):
        messages = [rng.choice((damaged, damaged_json))(settings, rng)]
        messages += [damaged(cycle, rng) if rng.random() < 0.7 else cycle for cycle in cycles]
        yield decode(messages, **rng.choice(({}, {"unit": "cps"}, {"duration_s": 0.5})))
