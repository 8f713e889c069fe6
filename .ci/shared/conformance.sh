python3 ../shared/conformance/check.py "$PATHWARDEN_BIN" ../shared/conformance/{,current/}*.jsonl ../shared/public/kyvvu{,-current}/cases.jsonl
cargo test --locked --test it -- --ignored --nocapture on_shared
