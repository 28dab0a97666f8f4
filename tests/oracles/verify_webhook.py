"""Checks a request's signature with the Standard Webhooks reference library."""

import json
import sys

from standardwebhooks import Webhook


def main(secret: str, headers: str, body: str) -> None:
    Webhook(secret).verify(body, json.loads(headers))


main(*sys.argv[1:])
