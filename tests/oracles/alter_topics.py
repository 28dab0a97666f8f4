"""Makes two changes that an operator might: a short retention on one topic, and a third partition on another.

Usage: alter_topics.py BROKERS TOPIC OTHER_TOPIC
"""

import sys

from confluent_kafka import admin


def main(brokers: str, expiring: str, growing: str) -> None:
    client = admin.AdminClient({"bootstrap.servers": brokers})
    retention = admin.ConfigEntry("retention.ms", "60000", incremental_operation=admin.AlterConfigOpType.SET)
    topic = admin.ConfigResource("topic", expiring, incremental_configs=[retention])
    client.incremental_alter_configs([topic])[topic].result()
    client.create_partitions([admin.NewPartitions(growing, 3)])[growing].result()


if __name__ == "__main__":
    main(*sys.argv[1:])
