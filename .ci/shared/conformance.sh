python3 ../shared/conformance/check.py "$PATHWARDEN_BIN" ../shared/conformance/*.jsonl ../shared/public/kyvvu/cases.jsonl
