"""Deletes topics, as an accident would, and waits until the broker has forgotten them.

Usage: delete_topics.py BROKERS TOPIC...
"""

import sys
import time

from confluent_kafka.admin import AdminClient


def main(brokers: str, *topics: str) -> None:
    admin = AdminClient({"bootstrap.servers": brokers})
    for deletion in admin.delete_topics(list(topics), operation_timeout=30).values():
        deletion.result()
    while set(topics) & set(admin.list_topics(timeout=30).topics):
        time.sleep(0.1)


if __name__ == "__main__":
    main(*sys.argv[1:])
