// Checks Proofline's checkpoints and proofs with the code of Go's checksum database.
//
// Usage: sumdb PUBLIC_KEY UNPACKED_BUNDLE LEDGER_VERIFY_JSON
//
// The JSON is that of `ledger verify --since` the bundle's checkpoint. The key must be Ed25519, the one kind that
// package note has.
package main

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func open(signed []byte, verifier note.Verifier) tlog.Tree {
	lines := strings.Split(must(note.Open(signed, note.VerifierList(verifier))).Text, "\n")
	return tlog.Tree{N: must(strconv.ParseInt(lines[1], 10, 64)), Hash: must(tlog.ParseHash(lines[2]))}
}

func hashes(digests []string) []tlog.Hash {
	parsed := make([]tlog.Hash, len(digests))
	for at, digest := range digests {
		copy(parsed[at][:], must(hex.DecodeString(strings.TrimPrefix(digest, "sha256:"))))
	}
	return parsed
}

func main() {
	block, _ := pem.Decode(must(os.ReadFile(os.Args[1])))
	key := must(x509.ParsePKIXPublicKey(block.Bytes)).(ed25519.PublicKey)
	verifier := must(note.NewVerifier(must(note.NewEd25519VerifierKey("proofline/ledger", key))))

	var inclusion struct {
		Leaf   json.RawMessage
		Index  int64
		Hashes []string
	}
	check(json.Unmarshal(must(os.ReadFile(os.Args[2]+"/ledger/inclusion.json")), &inclusion))
	earlier := open(must(os.ReadFile(os.Args[2]+"/ledger/checkpoint")), verifier)
	check(tlog.CheckRecord(hashes(inclusion.Hashes), earlier.N, earlier.Hash, inclusion.Index, tlog.RecordHash(inclusion.Leaf)))

	var audited struct {
		Checkpoint  string
		Consistency []string
	}
	check(json.Unmarshal(must(os.ReadFile(os.Args[3])), &audited))
	later := open([]byte(audited.Checkpoint), verifier)
	check(tlog.CheckTree(hashes(audited.Consistency), later.N, later.Hash, earlier.N, earlier.Hash))
	fmt.Printf("leaf %d is in %d, which %d extends\n", inclusion.Index, earlier.N, later.N)
}
