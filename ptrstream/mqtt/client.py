"""Names that have moved to the other modules of this package."""

from ptrstream.mqtt.connection import client_factory as client_factory
from ptrstream.mqtt.loop import private_loop as private_loop
from ptrstream.mqtt.subscriber import MqttMessage as MqttMessage
from ptrstream.mqtt.subscriber import MqttSubscriber as MqttSubscriber
