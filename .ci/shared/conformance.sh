python3 ../shared/conformance/check.py "$PATHWARDEN_BIN" ../shared/conformance/*.jsonl ../shared/public/kyvvu/cases.jsonl
cargo test --locked --test it -- --ignored --nocapture on_shared
