for store in file redis; do
  python3 .ci/conformance_stores.py "$PATHWARDEN_BIN" "$store" ../shared/conformance/{,current/}*.jsonl ../shared/public/kyvvu{,-current}/cases.jsonl
done
