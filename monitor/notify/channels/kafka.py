"""Send alerts to a Kafka topic, such as one at GCN or at SCiMMA's Hopskotch."""

import logging
import queue
import re
import uuid
from contextlib import suppress
from urllib.parse import unquote, urlsplit

import certifi
from confluent_kafka import KafkaError, KafkaException, Producer

from monitor.errors import InputError
from monitor.notify.channels.transport import Encoder, Transport, Undelivered, Unreachable, too_slow
from monitor.notify.notice import is_real
from monitor.store.rows import Delivery

_SHAPE = "its URL should be like kafka://USER:PASSWORD@host:9092/topic"
_POLL_S = 0.05
_CAUSES = {
    KafkaError._AUTHENTICATION: "the login failed",
    KafkaError._SSL: "TLS failed",
    KafkaError._RESOLVE: "its host was not found",
    KafkaError._TRANSPORT: "no broker was reached",
}

# librdkafka's log is silenced, as it may quote a user's name or what a token server said.
_silence = logging.Logger("librdkafka", logging.CRITICAL + 1)


class Topic(Transport):
    def __init__(self, url: str, format_name: str, encode: Encoder, limit_s: float) -> None:
        self._format = format_name
        self._encode = encode
        self._limit_s = limit_s
        self._cause = ""
        self._closed = False
        self._topic, properties = properties_of(url)
        self._schema = properties.pop("schema", None) or _schema_of(self._topic)
        own = {"message.timeout.ms": round(1000 * limit_s), "error_cb": self._note_error}
        try:
            self._producer = Producer(properties | own | {"logger": _silence})
        except KafkaException as error:
            named = [key for key in properties if "." in key and key in error.args[0].str()]
            raise InputError(
                f"librdkafka does not accept {', '.join(named) or 'the options'} in its URL"
            ) from None

    def send(self, delivery: Delivery) -> None:
        notice = delivery.notice
        _, name, record_number = delivery.key
        # Hopskotch's clients identify a message by these headers, and leave out tests unless asked.
        unique = f"{notice['alert_datetime']} {name}.{record_number}"
        headers: list[tuple[str, str | bytes | None]] = [
            ("_format", self._format),
            ("_id", uuid.uuid5(uuid.NAMESPACE_OID, unique).bytes),
        ]
        headers += [] if is_real(notice) else [("_test", "true")]
        reports: queue.SimpleQueue[KafkaError | None] = queue.SimpleQueue()
        try:
            self._producer.produce(
                self._topic,
                self._encode({"$schema": self._schema} | notice if self._schema else notice),
                name.encode(),  # With one key, an alert's records share a partition and keep order.
                headers=headers,
                on_delivery=lambda error, _: reports.put(error),
            )
        except KafkaException as refusal:
            reports.put(refusal.args[0])
        while reports.empty():
            if self._closed:
                raise Undelivered("the monitor is stopping")
            self._producer.poll(_POLL_S)
        if (error := reports.get()) is None:
            self._cause = ""
        elif error.code() == KafkaError._MSG_TIMED_OUT:
            raise Unreachable(self._cause) if self._cause else too_slow(self._limit_s)
        else:
            raise Undelivered(f"Kafka refused it ({error.name().lstrip('_')})")

    def tend(self) -> bool:
        self._producer.poll(0)
        return False

    def close(self) -> None:
        """Abandon the messages that are under way. Their notices stay in the outbox."""
        self._closed = True
        with suppress(KafkaException):
            self._producer.purge(blocking=False)
        self._producer.poll(0)

    def _note_error(self, error: KafkaError) -> None:
        self._cause = _CAUSES.get(error.code(), self._cause)


def _schema_of(topic: str) -> str | None:
    """Return the address of the schema of one of GCN's topics, or None for any other topic."""
    if not topic.startswith("gcn.notices."):
        return None
    return f"https://gcn.nasa.gov/schema/main/{topic.replace('.', '/')}.schema.json"


def properties_of(url: str) -> tuple[str, dict[str, str]]:
    """Return a URL's topic and its librdkafka properties. Those in the URL's query win."""
    try:
        parts = urlsplit(url)
    except ValueError:
        raise InputError(_SHAPE) from None
    login, _, servers = parts.netloc.rpartition("@")
    topic = unquote(parts.path).strip("/")
    sound = re.fullmatch(r"(([\w.-]+|\[[\w:]+\])(:\d+)?,?)+", servers)
    if parts.scheme != "kafka" or parts.fragment or not (sound and re.fullmatch(r"[\w.-]+", topic)):
        raise InputError(f"{_SHAPE}, with any / ? # in the password percent-encoded")
    pairs = (pair.partition("=") for pair in parts.query.split("&") if pair)
    given = {unquote(key): unquote(value) for key, _, value in pairs}
    properties = {"bootstrap.servers": servers, "client.id": "glitch-monitor", "linger.ms": "0"}
    user, _, password = map(unquote, login.partition(":"))
    if token_url := given.pop("token_endpoint", None):
        properties |= {
            "sasl.mechanism": "OAUTHBEARER",
            "sasl.oauthbearer.method": "oidc",
            "sasl.oauthbearer.client.id": user,
            "sasl.oauthbearer.client.secret": password,
            "sasl.oauthbearer.token.endpoint.url": token_url,
            "https.ca.location": certifi.where(),
        }
    elif login:
        properties |= {"sasl.username": user, "sasl.password": password}
        properties |= {} if "sasl.mechanisms" in given else {"sasl.mechanism": "SCRAM-SHA-512"}
    if login:
        # The wheel's OpenSSL does not know where this system keeps its certificate authorities.
        properties |= {"security.protocol": "sasl_ssl", "ssl.ca.location": certifi.where()}
    return topic, properties | given
