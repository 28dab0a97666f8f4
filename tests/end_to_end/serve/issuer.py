"""Plays an OIDC issuer and a DPoP client with jwcrypto. Each line of input is a request in JSON, and gets a line of JSON.

{"key": NAME, "make": {...}} makes a key, and gives its public part and its thumbprint.
{"key": NAME, "header": {...}, "claims": {...}} gives a signed token.
"""

import json
import sys

from jwcrypto import jwk, jwt

keys: dict[str, jwk.JWK] = {}
for line in sys.stdin:
    request = json.loads(line)
    name = request["key"]
    if "make" in request:
        key = keys[name] = jwk.JWK.generate(kid=name, **request["make"])
        answer = {"jwk": key.export(private_key=not key.has_public, as_dict=True), "thumbprint": key.thumbprint()}
    else:
        token = jwt.JWT(header=request["header"], claims=request["claims"])
        token.make_signed_token(keys[name])
        answer = token.serialize()
    print(json.dumps(answer), flush=True)
