python3 ../shared/faults/history.py "$PATHWARDEN_BIN"
python3 ../shared/conformance/in_flight.py "$PATHWARDEN_BIN" ../shared/conformance/rules.jsonl
