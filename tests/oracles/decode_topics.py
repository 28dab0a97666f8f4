"""Decodes every event topic under a prefix from the schema files alone, and prints how many of each event it read.

Usage: decode_topics.py BROKERS PREFIX SCHEMA_DIRECTORY
"""

import io
import json
import sys
from collections import Counter
from pathlib import Path

import fastavro
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition
from fastavro.schema import fingerprint, to_parsing_canonical_form


def main(brokers: str, prefix: str, directory: str) -> None:
    schemas = {}
    for path in Path(directory).glob("*.avsc"):
        schema = fastavro.parse_schema(json.loads(path.read_text()))
        marker = b"\xc3\x01" + bytes.fromhex(fingerprint(to_parsing_canonical_form(schema), "CRC-64-AVRO"))
        schemas[marker] = (path.name.split(".")[0], schema)

    consumer = Consumer({"bootstrap.servers": brokers, "group.id": prefix + "oracle", "enable.partition.eof": True})
    partitions = [
        TopicPartition(name, index, OFFSET_BEGINNING)
        for name, topic in consumer.list_topics(timeout=30).topics.items()
        if name.startswith(prefix) and not name.endswith("-changelog")
        for index in topic.partitions
    ]
    consumer.assign(partitions)
    counts: Counter[str] = Counter()
    ended: set[tuple[str | None, int | None]] = set()
    while len(ended) < len(partitions):
        message = consumer.poll(60)
        assert message is not None, "the broker went quiet"
        error, value = message.error(), message.value() or b""
        if error is not None:
            assert error.code() == KafkaError._PARTITION_EOF, error
            ended.add((message.topic(), message.partition()))
        elif value[:10] in schemas:
            name, schema = schemas[value[:10]]
            datum = io.BytesIO(value[10:])
            event = fastavro.schemaless_reader(datum, schema)
            assert isinstance(event, dict) and event["header"]["id"].startswith("sha256:")
            assert datum.read() == b"" and len(value) <= 256 * 1024
            counts[name] += 1
        else:
            counts["not an event"] += 1
    consumer.close()
    print(json.dumps(counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
