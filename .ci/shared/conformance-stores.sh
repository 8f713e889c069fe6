for store in file redis; do
  python3 .ci/conformance_stores.py "$PATHWARDEN_BIN" "$store" ../shared/conformance/*.jsonl ../shared/public/kyvvu/cases.jsonl
done
